import errno
import os
import threading
import tracemalloc

import pytest
from agent.support import engine
from agent.support.engine import ROOT, put

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.journal import segment, state_directory, writeback
from sandgate_agent.drive.writing import backpressure


@pytest.fixture
def crashed(world):
    """A dead writer's journal, none of it flushed, that ends with the write to "last"."""
    drive = world.open()
    put(drive, b"large", b"L" * 100_000)
    put(drive, b"small", b"S" * 100)
    put(drive, b"last", b"Z" * 100)
    drive.abandon()
    return world.logs()[0]


def assert_refused(world, error=errors.Damaged):
    before = engine.disk_image(world.state())
    with pytest.raises(error):
        world.open()
    with pytest.raises(error):
        world.recover()
    assert engine.disk_image(world.state()) == before


@pytest.mark.parametrize("lost", [1, 50, 120])
def test_a_torn_tail_is_cut_and_writing_goes_on(world, crashed, lost):
    os.truncate(crashed, crashed.stat().st_size - lost)
    drive = world.open()
    put(drive, b"next", b"N")
    drive.abandon()

    assert engine.files(world.open()) == {
        b"large": b"L" * 100_000,
        b"small": b"S" * 100,
        b"last": b"",
        b"next": b"N",
    }


@pytest.mark.parametrize("power_cut", [True, False])
def test_a_segment_is_never_replayed_over_a_gap(world, drive, monkeypatch, power_cut):
    put(drive, b"kept", b"1")
    boundary = world.logs()[0].stat().st_size
    ino = put(drive, b"lost")
    world.store.down = True
    drive.drive.flush()
    engine.eventually(lambda: drive.status().fault)
    drive.write(ino, 0, b"builds on what was lost")
    drive.abandon()
    world.store.down = False
    first, _ = world.logs()
    os.truncate(first, boundary)

    if power_cut:
        monkeypatch.setattr(state_directory, "boot_id", lambda: "the next boot")
        assert world.recover() is None
        assert world.published() == {b"kept": b"1"}
    else:
        assert_refused(world)


def test_rubbish_after_the_last_entry_is_cut(world, crashed):
    crashed.write_bytes(crashed.read_bytes() + b"rubbish" * 30)
    assert engine.files(world.open())[b"last"] == b"Z" * 100


@pytest.mark.parametrize("position", [0, 10, segment.HEADER_BYTES, segment.HEADER_BYTES + 14, 300])
def test_damage_before_good_entries_is_an_error_that_deletes_nothing(world, crashed, position):
    engine.flip(crashed, position)
    assert_refused(world)


def test_damage_to_data_beside_the_log_is_found(world, crashed):
    engine.flip(crashed.with_suffix(".data"), 50_000)
    assert_refused(world)


@pytest.mark.parametrize("harm", ["flip", "shorten", "delete"])
def test_flushed_entries_are_never_taken_for_a_torn_tail(world, drive, monkeypatch, harm):
    put(drive, b"file", b"precious")
    drive.fsync()
    drive.abandon()
    monkeypatch.setattr(state_directory, "boot_id", lambda: "the next boot")
    (log,) = world.logs()
    {"flip": lambda: engine.flip(log, -1), "shorten": lambda: os.truncate(log, 60), "delete": log.unlink}[
        harm
    ]()
    assert_refused(world)


@pytest.mark.parametrize("pattern", ["*.log", "*.data", "writer", "synced"])
def test_an_unknown_version_is_an_error_that_deletes_nothing(world, crashed, pattern):
    engine.flip(next(world.state().glob(pattern)), 5)
    assert_refused(world, errors.UnknownVersion)


@pytest.mark.parametrize("name", ["writer", "synced"])
def test_a_journal_without_its_companions_is_kept(world, crashed, name):
    (world.state() / name).unlink()
    assert_refused(world)


def test_a_file_that_holds_a_journal_is_not_taken_for_entries(world, crashed):
    drive = world.open()
    put(drive, b"copy", crashed.read_bytes())
    drive.abandon()
    os.truncate(world.logs()[-1], world.logs()[-1].stat().st_size - 1)
    assert engine.files(world.open())[b"copy"] == b""


def test_replay_does_not_load_the_journal(world, drive):
    ino = put(drive, b"file")
    for number, size in enumerate([60_000] * 200 + [1 << 20] * 12):
        drive.write(ino, number << 20, b"x" * size)
    drive.abandon()
    tracemalloc.start()
    try:
        drive = world.open()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert drive.status().unpublished_bytes > 23 << 20
    assert peak < 4 << 20


def test_publishing_trims_the_journal_and_closes_its_files(world, drive):
    descriptors = len(os.listdir("/proc/self/fd"))
    put(drive, b"file", bytes(100_000))
    assert drive.status().unpublished_bytes > 100_000
    drive.flush()
    assert drive.status().unpublished_bytes == 0
    assert sorted(os.listdir(world.state())) == ["base", "lock", "synced", "writer"]
    engine.eventually(lambda: len(os.listdir("/proc/self/fd")) <= descriptors)


def test_a_small_change_is_one_system_call(drive, monkeypatch):
    ino = put(drive, b"file", b"x")
    calls, real = [], os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda *args: calls.append(args) or real(*args))
    drive.write(ino, 1, b"y" * 4096)
    drive.make(ROOT, b"other", engine.FILE)
    assert len(calls) == 2


def test_a_full_journal_holds_writers_back_until_there_is_space(world):
    drive = world.open(journal_limit=50_000)
    world.store.down = True
    ino = put(drive, b"file", b"a" * 60_000)
    with pytest.raises(errors.WouldBlock) as blocked:
        drive.drive.write(ino, 60_000, b"b")
    assert drive.getattr(ino).size == 60_000

    world.store.down = False
    blocked.value.wait()
    assert drive.drive.write(ino, 60_000, b"b") == 1


@pytest.mark.parametrize("limit", ["bytes", "memory"])
@pytest.mark.usefixtures("no_flushes")
def test_a_journal_that_stays_full_is_enospc_and_loses_nothing(world, monkeypatch, limit):
    if limit == "memory":
        monkeypatch.setattr(backpressure, "MAX_WEIGHT", 400)
    drive = world.open(timeout=3, journal_limit=20_000 if limit == "bytes" else 1 << 30)
    world.store.down = True
    made = []
    with pytest.raises(errors.Refused, match="store is down") as refusal:
        made.extend(drive.make(ROOT, b"%d" % number, engine.FILE).name for number in range(1000))
    assert refusal.value.errno == errno.ENOSPC
    assert 50 < len(made) < 200

    world.store.down = False
    engine.eventually(lambda: not drive.status().unpublished_bytes)
    assert list(world.published()) == made
    put(drive, b"more")


@pytest.mark.parametrize(("size", "good_calls"), [(1000, 0), (100_000, 0), (100_000, 1)])
def test_a_full_disk_refuses_the_write_and_leaves_the_journal_sound(
    world, drive, monkeypatch, size, good_calls
):
    ino = put(drive, b"file", b"a" * 70_000)
    real, calls = os.pwrite, iter(range(99))

    def filling(fd, data, position):
        if next(calls) < good_calls:
            return real(fd, data, position)
        real(fd, data[:30], position)
        raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", filling)
        with pytest.raises(errors.Refused) as refusal:
            drive.write(ino, 0, b"b" * size)
    assert refusal.value.errno == errno.ENOSPC
    drive.write(ino, 70_000, b"c" * 70_000)
    drive.abandon()
    assert engine.files(world.open()) == {b"file": b"a" * 70_000 + b"c" * 70_000}


def test_after_a_failed_flush_no_later_one_is_believed(drive, monkeypatch):
    def failing(fd):
        raise OSError(errno.EIO, "the disk failed")

    ino = put(drive, b"file", b"x")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fdatasync", failing)
        with pytest.raises(errors.JournalFailed):
            drive.fsync()
    for operation in drive.fsync, lambda: drive.write(ino, 0, b"y"), drive.close:
        with pytest.raises(errors.JournalFailed):
            operation()
    assert "the disk failed" in drive.status().fault


def test_a_disk_that_is_slow_to_take_a_stream_holds_up_no_write(world, monkeypatch):
    asked, entered, free = [], threading.Event(), threading.Event()
    real = writeback._start

    def slow(file, start, end):
        asked.append((start, end))
        entered.set()
        free.wait()
        real(file, start, end)

    monkeypatch.setattr(writeback, "_start", slow)
    monkeypatch.setattr(writeback, "STEP", 128 << 10)
    drive, content = world.open(), {b"%d" % number: os.urandom(200_000) for number in range(4)}
    try:
        for name, data in content.items():
            put(drive, name, data)
        assert entered.wait(30)
        assert asked == [(0, 128 << 10)]
    finally:
        free.set()
    drive.abandon()

    assert list(engine.files(world.open()).values()) == list(content.values())
