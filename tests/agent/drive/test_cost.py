"""Work costs what it touches. Measured in bytes, so that no machine is too slow to pass."""

import concurrent.futures
import random
import tracemalloc

import pytest
from agent.support import engine
from agent.support.engine import ROOT, put

from sandgate_agent.drive.format import rows
from sandgate_agent.drive.transfer import blobs, cache

KIB, MIB = 1 << 10, 1 << 20


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    world = engine.World(tmp_path_factory.mktemp("crowded"))
    drive = world.open()
    for number in range(40_000):
        put(drive, b"file-%d" % number, b"content %d" % number)
    drive.close()
    assert world.store.uploaded > 4 * MIB
    yield world
    world.stop()


def test_a_small_change_in_a_huge_directory_moves_little(crowded):
    crowded.store.reset()
    drive = crowded.open("cold")
    drive.write(drive.lookup(ROOT, b"file-23456").ino, 0, b"C")
    put(drive, b"file-1-new", b"x")
    drive.close()
    assert crowded.store.uploaded < 128 * KIB
    assert crowded.store.downloaded < 2 * MIB


def test_attaching_fetches_one_path(crowded):
    crowded.store.reset()
    crowded.reader("attach", poll_interval=3600).getattr(ROOT)
    assert crowded.store.calls["get_range"] <= 3
    assert crowded.store.downloaded < 400 * KIB


def test_a_walk_keeps_memory_and_the_node_cache_within_their_limits(crowded, monkeypatch):
    monkeypatch.setattr(blobs, "PAGE_MEMORY", MIB)
    reader = crowded.reader("walk", cache_limit=512 * KIB, poll_interval=3600)
    assert sum(1 for _ in reader.entries(ROOT)) >= 40_000
    assert MIB / 2 < reader.drive._view.source._pages.weight <= MIB
    assert 0 < sum(map(len, engine.disk_image(crowded.path / "walk").values())) <= 512 * KIB + 8


def test_one_byte_changed_in_a_large_file_moves_one_chunk(world, drive):
    noise = random.Random(0).randbytes
    ino = put(drive, b"large")
    for number in range(64):
        drive.write(ino, number * MIB, noise(MIB))
    drive.close()

    drive = world.open("cold")
    world.store.reset()
    for number in range(1000):
        drive.write(ino, 33 * MIB + number, b"x")
    assert drive.status().unpublished_bytes < 200 * KIB
    drive.flush()
    assert world.store.uploaded < rows.CHUNK + 64 * KIB
    assert world.store.downloaded < 3 * MIB


def test_writing_the_same_content_again_uploads_none_of_it(world, drive):
    data = random.Random(0).randbytes(MIB)
    ino = put(drive, b"file", data)
    put(drive, b"twin", data)
    drive.flush()
    assert world.store.uploaded < MIB + 16 * KIB
    world.store.reset()
    drive.truncate(ino, 0)
    drive.write(ino, 0, data)
    drive.flush()
    assert world.store.uploaded < 16 * KIB


def test_a_hole_costs_nothing(world, drive):
    ino = put(drive, b"sparse")
    drive.write(ino, 1 << 60, b"end")
    drive.close()
    drive = world.open("b")
    assert (drive.getattr(ino).size, drive.getattr(ino).blocks) == ((1 << 60) + 3, 1)
    assert drive.read(ino, (1 << 60) - 2, 100) == b"\0\0end"
    assert drive.truncate(ino, 1 << 59).blocks == 0
    assert world.store.uploaded < 16 * KIB


def test_drives_on_one_node_share_what_was_fetched(world, drive):
    put(drive, b"file", b"x" * MIB)
    drive.close()
    engine.files(world.reader("b"))
    world.store.reset()
    assert engine.files(world.reader("b")) == {b"file": b"x" * MIB}
    assert not world.store.calls["get_range"]


def test_a_shared_cache_keeps_its_limit_and_what_is_in_use(tmp_path):
    def fill(user):
        directory = cache.DiskCache(str(tmp_path), 400 * KIB)
        for number in range(100):
            directory.write(f"{user}-{number}", bytes(8 * KIB))
            assert directory.read("favourite", 0, 4) == b"keep"

    cache.DiskCache(str(tmp_path), 400 * KIB).write("favourite", b"keep")
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        list(pool.map(fill, range(3)))
    assert 300 * KIB < sum(map(len, engine.disk_image(tmp_path).values())) <= 400 * KIB


@pytest.mark.parametrize(("size", "count"), [(32 * KIB, 1536), (MIB, 48)])
def test_replay_reads_a_journal_once_and_keeps_none_of_its_data(world, drive, size, count):
    def bytes_read():
        with open("/proc/thread-self/io") as counters:
            return int(counters.readline().split()[1])

    ino, data = put(drive, b"file"), random.Random(0).randbytes(size)
    for number in range(count):
        drive.write(ino, number * size, data)
    drive.abandon()

    before = bytes_read()
    tracemalloc.start()
    try:
        drive = world.open()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert size * count <= bytes_read() - before < size * count + 2 * MIB
    assert peak < 4 * MIB
    assert drive.read(ino, (count - 1) * size, size) == data
