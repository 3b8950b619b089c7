"""The whole engine on a real S3 server, through a proxy that can make it misbehave."""

import concurrent.futures
import random
import threading

import pytest
from agent.support import engine, history, s3_proxy
from agent.support.engine import NAME, NAMESPACE, ROOT, eventually, put

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.gc import inventory
from sandgate_agent.drive.history import catalog
from sandgate_agent.store import backends, bucket_clients


@pytest.fixture
def world(tmp_path, s3_url, proxy, monkeypatch):
    monkeypatch.setattr(bucket_clients, "RETRIES", 1)
    made = engine.World(tmp_path, create=False)
    made.url, made.store.inner = s3_url, backends.open_store(s3_url)
    made.location = head.locate(made.store.inner, NAMESPACE, NAME)
    catalog.create(s3_url, NAMESPACE, NAME)
    yield made
    made.stop()


def swaps_head(request):
    return request.conditional and request.path.endswith("/head")


def test_the_next_node_reads_what_the_last_one_wrote(world, drive):
    noise = random.Random(0).randbytes
    files = {b"%d" % number: noise(number) for number in range(200)}
    for name, data in files.items():
        put(drive, name, data)
    ino, large = put(drive, b"large"), [noise(1 << 20) for _ in range(20)]
    for number, data in enumerate(large):
        drive.write(ino, number << 20, data)
    with pytest.raises(errors.DriveInUse, match="node a"):
        world.open("b")
    drive.close()

    successor = world.open("b")
    assert [successor.read(ino, number << 20, 1 << 20) for number in range(20)] == large
    successor.unlink(ROOT, b"large")
    assert engine.files(successor) == files


def test_a_reader_follows_the_writer(world, drive):
    reader = world.reader()
    put(drive, b"file", b"news")
    drive.flush()
    eventually(lambda: engine.files(reader) == {b"file": b"news"})


def test_a_drive_works_on_a_store_that_takes_one_write_a_second_to_an_object(world, proxy):
    refused = proxy.allow_one_write_a_second()
    drive, files = world.open("a"), {b"%d" % number: b"x" * number for number in range(4)}

    for name, data in files.items():
        put(drive, name, data)
        drive.flush()
    drive.close()
    successor = world.open("b")
    put(successor, b"next", b"")
    successor.flush()

    assert world.published() == files | {b"next": b""}
    assert any(path.endswith("/head") for path in refused)


def test_a_swap_that_arrives_after_a_take_over_changes_nothing(world, drive, proxy):
    thaw = threading.Event()
    put(drive, b"old", b"late")
    frozen = proxy.once(swaps_head, lambda request: thaw.wait(60) and proxy.forward(request))
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        flushing = pool.submit(drive.flush)
        eventually(lambda: frozen)
        successor = world.open("b", take_over=True)
        put(successor, b"new", b"first")
        successor.flush()
        thaw.set()
        with pytest.raises(errors.Fenced):
            flushing.result()
    assert world.published() == {b"new": b"first"}
    assert world.logs("a")


@pytest.mark.parametrize("fault", ["stored, answered 500 and retried", "a 409 that stored nothing"])
def test_a_writer_learns_from_head_what_became_of_its_swap(world, proxy, fault):
    def misbehave(request):
        if "409" in fault:
            return s3_proxy.error(409, "ConditionalRequestConflict")
        assert proxy.forward(request).status == 200
        return s3_proxy.error(500, "InternalError")

    def through_the_fault(step):
        before = world.location.read_head().revision
        met = proxy.once(swaps_head, misbehave)
        result = step()
        assert met
        assert world.location.read_head().revision == before + 1
        return result

    # Without the client's own retry, it is the engine that meets the 409.
    if "409" in fault:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(bucket_clients, "RETRIES", 0)
            world.store.inner = backends.open_store(world.url)
    drive = through_the_fault(world.open)
    put(drive, b"file", b"once")
    through_the_fault(drive.flush)
    assert drive.status().fault is None
    through_the_fault(drive.close)
    assert world.location.read_head().writer is None
    assert world.published() == {b"file": b"once"}


@pytest.mark.parametrize(
    "answer", [None, s3_proxy.error(403, "ExpiredToken"), s3_proxy.error(404, "NoSuchBucket")], ids=str
)
def test_a_writer_works_through_an_outage_and_publishes_after_it(world, proxy, answer):
    drive = world.open(publish_delay=0)
    put(drive, b"before", b"1")
    drive.flush()
    proxy.handle = lambda request: answer
    put(drive, b"during", b"2")
    drive.fsync()
    eventually(lambda: drive.status().fault)
    assert engine.files(drive) == {b"before": b"1", b"during": b"2"}
    proxy.handle = proxy.forward
    drive.flush()
    eventually(lambda: drive.status().fault is None)
    assert world.published() == {b"before": b"1", b"during": b"2"}


def test_a_dead_writers_journal_is_published_by_recovery(world, drive):
    put(drive, b"file", b"journalled")
    drive.abandon()
    world.recover()
    assert world.published() == {b"file": b"journalled"}


def test_a_store_that_hangs_fails_one_read_and_stalls_no_other(world, drive, proxy):
    ino = put(drive, b"far", b"away")
    drive.close()
    drive = world.open("b", timeout=5)
    near = put(drive, b"near", b"by")
    hung = proxy.once(lambda request: "/packs/" in request.path, proxy.hang)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        reading = pool.submit(engine.content, drive, ino)
        eventually(lambda: hung)
        assert engine.content(drive, near) == b"by"
        with pytest.raises(errors.StoreUnavailable, match="did not answer"):
            reading.result()
    assert engine.content(drive, ino) == b"away"


def test_collection_lists_in_pages_deletes_and_repacks(s3_url, tmp_path, monkeypatch):
    monkeypatch.setattr(inventory, "PAGE", 3)
    world = history.HistoryWorld(tmp_path, memory=False, create=False)
    world.store.inner = backends.open_store(s3_url)
    world.location = head.locate(world.store.inner, engine.NAMESPACE, engine.NAME)
    for name in engine.NAME, f"{engine.NAME}-2", f"{engine.NAME}-3", f"{engine.NAME}-4":
        catalog.create(*world.at, name)
    chance, drive = random.Random(0), world.open(cache_limit=0)
    for number in range(6):
        world.change(drive, chance.randbytes(20_000))
        engine.put(drive, b"%d" % number, chance.randbytes(10_000))
        drive.flush()
    drive.close()
    world.snapshot("one")
    before = world.contents()

    for _ in range(2):
        world.collect()
        assert sum(each.size for each in world.store.list(f"{world.location.prefix}packs/")) < 1.1 * 80_000
        assert world.contents() == before

    world.store.put(f"{world.location.prefix}zones/one", b"x")
    with pytest.raises(errors.Damaged, match="zones/one"):
        world.collect()
