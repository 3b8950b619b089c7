import errno
import random
import shutil
import threading

import pytest
from agent.support import engine
from agent.support.engine import ROOT, put
from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, packs, rows

noise = random.Random(0).randbytes


def test_a_write_is_published_without_being_asked(world):
    put(world.open(publish_delay=0.01), b"file", b"hello")
    engine.eventually(lambda: world.published() == {b"file": b"hello"})


def test_many_small_files_make_two_packs(world, drive):
    for number in range(2000):
        put(drive, b"%d" % number, noise(200))
    world.store.reset()
    drive.flush()
    assert (world.store.calls["put"], world.store.calls["swap"]) == (2, 1)


def test_an_unchanged_drive_publishes_nothing(world, drive):
    put(drive, b"file", b"x")
    drive.flush()
    world.store.reset()
    engine.files(drive)
    assert drive.drive.fsync() is None
    assert drive.drive.flush() is None
    assert not world.store.uploaded


def test_an_outage_is_reported_survived_and_forgotten(world):
    drive = world.open(publish_delay=0)
    put(drive, b"before", b"1")
    drive.flush()
    world.store.down = True
    put(drive, b"during", b"2")
    drive.fsync()
    assert "store is down" in engine.eventually(lambda: drive.status().fault)
    assert engine.files(drive) == {b"before": b"1", b"during": b"2"}

    world.store.down = False
    drive.flush()
    assert drive.status().fault is None
    assert world.published() == {b"before": b"1", b"during": b"2"}


@pytest.mark.usefixtures("no_flushes")
def test_fsync_waits_for_the_store_only_with_store_durability(world):
    drive = world.open(timeout=3)
    put(drive, b"file", b"x")
    drive.fsync()
    assert world.published() == {}

    drive.configure(quota=None, durability="Store")
    world.store.down = True
    with pytest.raises(errors.StoreUnavailable) as failure:
        drive.fsync()
    assert failure.value.errno == errno.EIO

    world.store.down = False
    engine.eventually(lambda: not drive.status().fault)
    put(drive, b"second", b"y")
    drive.fsync()
    assert world.published() == {b"file": b"x", b"second": b"y"}


@pytest.mark.parametrize("answer", ["conflict", "error"])
def test_a_swap_that_was_stored_but_reported_as_failed_is_recognised(world, answer):
    def misreport(method, key, result):
        if method != "swap":
            return result
        if answer == "error":
            raise errors.StoreUnavailable("answered 500")
        return False

    world.store.after = misreport
    if answer == "error":
        with pytest.raises(errors.StoreUnavailable):
            world.open()
        world.store.after = None
    drive = world.open()
    world.store.after = misreport
    for name in b"one", b"two":
        put(drive, name, name)
        drive.flush()
    world.store.after = None
    drive.close()
    assert world.published() == {b"one": b"one", b"two": b"two"}
    assert (world.location.read_head().epoch, world.location.read_head().writer) == (2, None)


def test_a_conflict_that_stored_nothing_is_tried_again(world, drive, monkeypatch):
    real, answers = world.store.inner.swap, [False, False]
    monkeypatch.setattr(
        world.store.inner, "swap", lambda *a, **k: answers.pop() if answers else real(*a, **k)
    )
    put(drive, b"file", b"x")
    drive.flush()
    assert world.published() == {b"file": b"x"}


def test_a_collection_during_an_upload_makes_the_writer_upload_again(world, drive):
    old = set(world.packs())

    def collect(method, key):
        if method == "swap":
            world.store.before = None
            world.location.update_head(lambda current: replace(current, sweep=current.sweep + 1))
            for pack in set(world.packs()) - old:
                pack.unlink()

    world.store.before = collect
    put(drive, b"file", b"x")
    drive.flush()
    assert world.published() == {b"file": b"x"}


@pytest.mark.usefixtures("no_flushes")
def test_a_store_that_hangs_holds_up_only_those_who_wait_and_not_for_ever(world, drive):
    ino = put(drive, b"cold", b"far away")
    drive.close()
    drive = world.open("b", timeout=3)
    drive.lookup(ROOT, b"cold")
    thaw = threading.Event()
    world.store.before = lambda method, key: thaw.wait()

    with pytest.raises(errors.WouldBlock) as blocked:
        drive.drive.read(ino, 0, 100)
    drive.drive.make(ROOT, b"local", engine.FILE)
    with pytest.raises(errors.StoreUnavailable, match="did not answer"):
        blocked.value.wait()
    assert "did not answer" in drive.status().fault

    thaw.set()
    assert engine.content(drive, ino) == b"far away"
    assert drive.status().fault is None


@pytest.mark.usefixtures("no_flushes")
def test_a_failed_close_keeps_the_drive_and_can_be_repeated(world):
    drive = world.open(timeout=3)
    put(drive, b"file", b"x")
    world.store.down = True
    with pytest.raises(errors.StoreUnavailable):
        drive.close()
    assert world.location.read_head().writer.holder == "node a"
    with pytest.raises(errors.Refused):
        put(drive, b"late")

    world.store.down = False
    engine.eventually(lambda: not drive.status().fault)
    drive.close()
    drive.close()
    assert world.published() == {b"file": b"x"}
    assert world.location.read_head().writer is None


def test_a_copy_of_a_commit_is_a_snapshot_and_a_fork(world, drive):
    ino = put(drive, b"file", b"then")
    drive.flush()
    snapshot = world.location.read_head().drive
    drive.write(ino, 0, b"now!")
    drive.close()

    elsewhere = head.locate(world.url, engine.NAMESPACE, "fork")
    elsewhere.update_head(lambda _: head.Head(epoch=snapshot.commit.epoch, drive=snapshot))
    fork = world.open("b", name="fork")
    put(fork, b"own", b"x")
    fork.close()
    assert engine.files(world.reader(name="fork")) == {b"file": b"then", b"own": b"x"}
    assert world.published() == {b"file": b"now!"}


def test_content_never_crosses_namespaces(world, drive):
    put(drive, b"secret", b"x")
    drive.close()
    other_namespace = head.locate(world.url, "other", engine.NAME)
    other_namespace.update_head(lambda _: world.location.read_head())
    with pytest.raises(errors.Damaged, match="missing"):
        engine.files(world.reader("a", namespace="other"))


def test_a_pack_lists_its_own_blobs(world, drive):
    old = set(world.packs())
    put(drive, b"file", noise(3 * rows.CHUNK))
    drive.flush()
    found = []
    for path in set(world.packs()) - old:
        data = path.read_bytes()
        for ref in packs.read_index(bytes.fromhex(path.name), data):
            at = packs.parse_ref(ref)
            assert packs.unpack(data[at.offset : at.offset + at.length], at.digest)
            found.append(ref)
        with pytest.raises(errors.Damaged):
            packs.read_index(b"", data[:-1])
    assert len(found) == 4
    assert world.location.read_head().drive.commit.root in found


def test_a_store_directory_that_has_gone_is_an_outage(world):
    drive = world.open(publish_delay=0)
    shutil.move(world.path / "store", world.path / "away")
    put(drive, b"file", b"x")
    assert "has gone" in engine.eventually(lambda: drive.status().fault)
    shutil.move(world.path / "away", world.path / "store")
    drive.close()
    assert world.published() == {b"file": b"x"}
