"""Parallel uploads and read-ahead, measured in requests and bytes."""

import concurrent.futures
import random
import threading

import pytest
from agent.support import engine
from agent.support.engine import eventually, put

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, packs
from sandgate_agent.drive.transfer import blobs, cache, readahead, uploads

KIB, MIB = 1 << 10, 1 << 20
SIZE, READ = 48 * MIB, 128 * KIB


class Gate:
    """Holds the store's calls of one method until it is opened, and counts them."""

    def __init__(self, store, method):
        self.held, self.open = [], threading.Event()

        def before(called, key):
            if called == method and not self.open.is_set():
                self.held.append(key)
                assert self.open.wait(60)

        store.before = before


def fill(drive, name, data):
    ino = put(drive, name)
    for at in range(0, len(data), MIB):
        drive.write(ino, at, data[at : at + MIB])
    return ino


def settle(name):
    eventually(lambda: all(thread.name != name for thread in threading.enumerate()))


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    world = engine.World(tmp_path_factory.mktemp("stored"))
    world.data = random.Random(0).randbytes(SIZE)
    drive = world.open(cache_limit=0)
    world.ino = fill(drive, b"large", world.data)
    drive.close()
    yield world
    world.stop()


@pytest.fixture
def cold(stored, tmp_path):
    """Opens a reader with an empty cache, and gives a function that reads and checks a range."""

    def open_reader(**changes):
        reader = stored.reader(cache_dir=str(tmp_path), poll_interval=3600, **changes)
        reader.getattr(stored.ino)
        stored.store.reset()

        def read(start, end):
            for at in range(start, end, READ):
                assert reader.read(stored.ino, at, READ) == stored.data[at : at + READ]

        read.reader = reader
        return read

    yield open_reader
    stored.store.before = stored.store.after = None
    settle("drive-read-ahead")


def test_packs_are_uploaded_side_by_side_and_only_so_many_are_built(world, monkeypatch):
    monkeypatch.setattr(packs, "PACK_BYTES", KIB)
    packer, added = blobs.BlobSource(head.locate(world.store, "n", "d"), None).packer(MIB), []
    gate = Gate(world.store, "put")

    def pack():
        for number in range(20):
            added.append(packer.add(random.Random(number).randbytes(KIB)))
            assert gate.open.is_set() or len(added) <= uploads.MAX_PARALLEL
        packer.finish()

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        packing = pool.submit(pack)
        eventually(lambda: len(gate.held) >= uploads.MAX_PARALLEL)
        gate.open.set()
        packing.result()
    assert len(gate.held) == uploads.MAX_PARALLEL
    assert world.store.calls["put"] == 20


def test_head_does_not_move_past_a_pack_that_failed_after_the_later_ones_arrived(world, drive, monkeypatch):
    monkeypatch.setattr(packs, "PACK_BYTES", KIB)
    data, first = random.Random(0).randbytes(MIB), threading.Lock()
    put(drive, b"file", data)
    world.store.reset()

    def before(method, key):
        if method == "put" and first.acquire(blocking=False):
            eventually(lambda: world.store.calls["put"] >= 3)
            raise errors.StoreUnavailable("this one is lost")

    world.store.before = before
    drive.flush()
    assert world.published() == {b"file": data}


def test_a_link_too_slow_to_share_still_publishes(world, drive, monkeypatch):
    monkeypatch.setattr(packs, "PACK_BYTES", KIB)
    data, together, lanes = (
        random.Random(0).randbytes(MIB),
        threading.Barrier(4),
        drive.drive._view.source._upload_slots,
    )
    put(drive, b"file", data)

    def before(method, key):
        if method == "put" and not together.broken:
            together.wait(60)
            failed.append(key)
            eventually(lambda: len(failed) == 4)
            together.abort()
            raise errors.StoreUnavailable("too slow")
        if method == "put":
            with lanes.changed:
                sharing.append(lanes.busy)

    failed, sharing = [], []
    world.store.before = before
    drive.flush()
    assert sharing[:4] == [1] * 4
    assert world.published() == {b"file": data}


def test_a_file_read_in_order_is_fetched_once(stored, cold):
    cold()(0, SIZE)
    assert stored.store.downloaded < SIZE + MIB
    assert stored.store.calls["get_range"] < SIZE // MIB * 1.25


def test_a_read_in_order_finds_its_data_waiting_even_in_the_next_pack(stored, cold):
    read = cold()
    read(0, 6 * MIB)
    settle("drive-read-ahead")
    for at in range(6 * MIB, 20 * MIB, MIB):
        assert read.reader.drive.read(stored.ino, at, MIB) == stored.data[at : at + MIB]  # or WouldBlock


def test_the_window_grows_with_what_was_read_up_to_a_limit(stored, cold):
    read, ahead, done = cold(), [], 0
    for goal in 256 * KIB, MIB, 4 * MIB, 12 * MIB:
        read(done, done := goal)
        settle("drive-read-ahead")
        ahead.append((stored.store.downloaded - done) // MIB)
    assert ahead[0] == 0
    assert 1 <= ahead[1] <= 5 < 10 <= ahead[2] <= 18 < ahead[3] <= readahead.MAX_WINDOW // MIB + 2


def test_random_reads_fetch_nothing_ahead(stored, cold):
    read, choose = cold(), random.Random(0)
    for _ in range(12):
        at = choose.randrange(SIZE // READ) * READ
        before = stored.store.calls["get_range"]
        read(at, at + READ)
        settle("drive-read-ahead")
        assert stored.store.calls["get_range"] - before <= 1


def test_a_small_cache_is_not_flooded(stored, cold, tmp_path):
    read = cold(cache_limit=12 * MIB)
    for at in range(0, SIZE, MIB):
        read(at, at + MIB)
        settle("drive-read-ahead")
    assert stored.store.downloaded < SIZE + 2 * MIB
    assert sum(map(len, engine.disk_image(tmp_path).values())) <= 12 * MIB + 8


def test_read_ahead_is_parallel_and_bounded_and_stalls_nothing_when_stuck(stored, cold):
    read = cold(timeout=600)
    for at in reversed(range(0, 8 * MIB, READ)):
        read(at, at + READ)
    read(40 * MIB, 40 * MIB + READ)
    gate = Gate(stored.store, "get_range")
    read(0, 8 * MIB)
    eventually(lambda: len(gate.held) >= readahead.MAX_THREADS)
    stored.store.before = None
    read(46 * MIB, 46 * MIB + READ)
    assert len(gate.held) == readahead.MAX_THREADS
    gate.open.set()


def test_a_read_does_not_share_the_fate_of_a_stuck_fetch_of_its_slice(stored, cold, monkeypatch):
    monkeypatch.setattr(blobs, "_SHARED_WAIT", 0.0001)
    read = cold(timeout=600)
    gate = Gate(stored.store, "get_range")
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        stuck = pool.submit(read, 0, READ)
        eventually(lambda: gate.held)
        stored.store.before = None
        read(0, READ)
        assert not stuck.done()
        gate.open.set()


def test_wrong_bytes_fetched_ahead_are_never_read(stored, cold):
    read = cold()
    for at in reversed(range(0, MIB, READ)):
        read(at, at + READ)
    read(40 * MIB, 40 * MIB + READ)
    stored.store.reset()
    stored.store.after = lambda method, key, result: result[::-1] if method == "get_range" else result
    read(0, MIB)
    settle("drive-read-ahead")
    assert stored.store.downloaded > MIB
    stored.store.after = None
    read(MIB, 8 * MIB)
    assert read.reader.status().fault is None


@pytest.mark.parametrize("seed", range(20))
def test_reads_that_repeat_or_overtake_ask_for_each_step_once_within_the_window(seed):
    choose, size, limit = random.Random(seed), 100 * MIB + 5, 16 * MIB
    starts = list(range(READ, size, READ))
    for index in range(0, len(starts) - 1, 2):
        if choose.random() < 0.3:
            starts[index], starts[index + 1] = starts[index + 1], starts[index]
    stream, asked = readahead.Stream(READ), []
    for start in starts:
        for _ in range(choose.randint(1, 2)):
            assert readahead.follows(stream, start)
            stream, steps = readahead.advance(stream, start, min(size, start + READ), size=size, limit=limit)
            assert all(step < stream.end_read + limit for step in steps)
            asked += steps
    assert asked == list(range(0, size, MIB))


@pytest.mark.parametrize("is_local", [True, False])
def test_bulk_data_is_cached_unless_the_store_is_on_the_same_disk(world, is_local):
    drive = world.open(**{} if is_local else {"store_url": "s3://elsewhere"})
    data = random.Random(0).randbytes(17 * MIB)
    ino = fill(drive, b"large", data)
    drive.flush()
    assert (cache.disk_usage(str(world.path / "a/cache")) < 2 * MIB) == is_local

    for at in range(0, len(data), MIB):
        drive.write(ino, at, data[at : at + MIB])
    drive.flush()
    assert sum(each.stat().st_size for each in world.packs()) < len(data) + MIB
    assert engine.files(drive) == world.published() == {b"large": data}


def test_compression_resumes_soon_after_a_run_that_does_not_compress():
    chance, stored = random.Random(0), {}
    contents = [chance.randbytes(256 * KIB) for _ in range(19)] + [bytes([n]) * 256 * KIB for n in range(20)]
    packer = packs.Packer(stored.__setitem__, lambda ref: False)
    addresses = [packs.parse_ref(packer.add(each)) for each in contents]
    packer.finish()

    assert [
        packs.unpack(stored[pack][at : at + size], digest) for digest, pack, at, size in addresses
    ] == contents
    assert sum(each.length > KIB for each in addresses) == 24


def test_slices_that_do_not_all_fit_the_cache_keep_it_within_its_limit(tmp_path):
    small = cache.DiskCache(str(tmp_path), 64 * KIB)
    for first in (0, 4, 8):
        small.write_all({str(n): bytes([n]) * 8 * KIB for n in range(first, 2 * first + 4)})
        held = sum(each.stat().st_size for each in tmp_path.glob("v1/[0-9]*"))
        assert 0 < held <= cache.disk_usage(str(tmp_path)) <= 64 * KIB
    assert small.read("19", 0, 2) == b"\x13\x13"
