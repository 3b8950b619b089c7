"""Writers that share a small, real file system."""

import concurrent.futures
import errno
import itertools
import os
import subprocess
import threading

import blake3
import pytest
from agent.support import engine, history
from agent.support.engine import NAME, NAMESPACE, ROOT, put

from sandgate_agent.checkpoints import checkpoint_store, restoring, taking
from sandgate_agent.checkpoints.model import sources
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.gc import collect
from sandgate_agent.drive.history import catalog
from sandgate_agent.drive.transfer import cache
from sandgate_agent.drive.writing import publisher
from sandgate_agent.system import disk_space

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
SIZE = 128 * MIB
PIECE = 256 * KIB
RESERVED = int(SIZE * disk_space.RESERVE)


class Node:
    """Each sandbox has a store of its own, and all share the disk and the cache."""

    def __init__(self, path, elsewhere):
        self.path, self.elsewhere, self.worlds = path, elsewhere, {}

    def open(self, name, kind, /, **changes):
        if name not in self.worlds:
            self.worlds[name] = engine.World((self.elsewhere if kind == "bucket" else self.path) / name)
        usual = {
            "state_dir": str(self.path / name / "state"),
            "cache_dir": str(self.path / "cache"),
            "disk_reserve": disk_space.RESERVE,
            "private": kind == "private",
            "publish_delay": 0.02,
        }
        return self.worlds[name].open(**usual | changes)

    def published(self, name):
        world = self.worlds[name]
        return engine.files_in(world.location, world.location.read_live_drive().commit)

    def free(self):
        return disk_space.measure(str(self.path)).free

    def occupy(self, *, leaving):
        """Fill the disk as another program would."""
        with open(self.path / "other-program", "ab") as file:
            os.posix_fallocate(file.fileno(), file.tell(), self.free() - leaving)

    def vacate(self):
        (self.path / "other-program").unlink()


@pytest.fixture
def node(tmp_path, monkeypatch):
    path = tmp_path / "disk"
    path.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", f"size={SIZE}", "sandgate-test", path]
    if os.geteuid() or subprocess.run(mount, check=False).returncode:
        pytest.skip("mounting a small file system needs root")
    monkeypatch.setattr(publisher, "IDLE_CHECK", 0.05)
    made = Node(path, tmp_path)
    yield made
    for world in made.worlds.values():
        world.stop()
    subprocess.run(["umount", "--lazy", path], check=True)


def noise(seed, size=PIECE):
    """It does not compress, and no two chunks are alike."""
    return blake3.blake3(b"%d" % seed).digest(size)


def fill(drive, name=b"hog"):
    """Append until refused. Returns what was acknowledged."""
    ino, pieces = put(drive, name), []

    def append():
        for number in range(SIZE // PIECE):
            drive.write(ino, number * PIECE, noise(number))
            pieces.append(noise(number))

    assert_no_space(append)
    return b"".join(pieces)


def assert_no_space(operation):
    with pytest.raises(errors.DriveError) as refusal:
        operation()
    assert refusal.value.errno == errno.ENOSPC


def assert_works(node, name, kind):
    drive = node.open(name, kind)
    put(drive, b"note", noise(1))
    drive.close()
    assert node.published(name) == {b"note": noise(1)}


@pytest.mark.parametrize("kind", ["private", "shared"])
def test_a_writer_without_end_is_refused_and_its_neighbours_are_not(node, kind):
    hog = node.open("hog", kind)
    written = fill(hog)
    hog.flush()

    assert len(written) > SIZE * 0.7
    assert node.free() >= RESERVED
    assert node.published("hog") == {b"hog": written}
    for other in "private", "shared", "bucket":
        assert_works(node, other, other)


@pytest.mark.parametrize("how", ["unlink", "truncate", "close"])
def test_a_private_store_gives_back_what_is_deleted(node, how):
    hog = node.open("hog", "private")
    fill(hog)
    ino = hog.lookup(ROOT, b"hog").ino
    node.occupy(leaving=256 * KIB)
    if how == "truncate":
        hog.truncate(ino, 0)
    elif how == "unlink":
        hog.unlink(ROOT, b"hog")
    else:
        hog.hold(ino)
        hog.unlink(ROOT, b"hog")
        hog.release(ino)
    engine.eventually(lambda: node.free() > SIZE * 0.7)
    assert len(fill(hog, b"again")) > SIZE * 0.4


def test_a_write_just_after_a_deletion_waits_for_the_space(node):
    hog = node.open("hog", "private", publish_delay=3600)
    fill(hog)
    hog.unlink(ROOT, b"hog")
    assert len(fill(hog, b"again")) > SIZE * 0.7


def test_rewriting_a_file_in_a_private_store_never_fills_the_disk(node):
    drive, least = node.open("pod", "private", cache_limit=0), SIZE
    ino = put(drive, b"file")
    for number in range(2 * SIZE // (4 * MIB)):
        drive.write(ino, 0, noise(number, 4 * MIB))
        drive.flush()
        least = min(least, node.free())
    assert least > SIZE - 20 * MIB
    assert node.published("pod") == {b"file": noise(number, 4 * MIB)}


def test_garbage_in_a_shared_store_counts_until_it_is_collected(node):
    drive = node.open("pod", "shared")
    ino = put(drive, b"file")

    def rewrite():
        for number in range(SIZE // MIB):
            drive.write(ino, 0, noise(number, MIB))
            drive.flush()

    assert_no_space(rewrite)
    assert node.free() >= RESERVED
    collect.run(node.worlds["pod"].url, NAMESPACE, min_age=0)
    assert drive.write(ino, 0, noise(0, MIB)) == MIB


def test_small_writes_that_each_replace_a_chunk_keep_the_reserve(node):
    drive = node.open("pod", "shared", publish_delay=3600)
    ino = put(drive, b"file")
    for number in range(70):
        drive.write(ino, number * MIB, noise(number, MIB))
    drive.flush()
    assert_no_space(lambda: [drive.write(ino, at, b"xx") for at in range(0, 70 * MIB, rows.CHUNK)])
    drive.flush()
    assert node.free() >= RESERVED


@pytest.mark.usefixtures("no_flushes")
def test_journals_in_an_outage_leave_the_reserve_and_lose_nothing(node):
    hogs = {name: node.open(name, "bucket", timeout=1) for name in "abc"}
    for name in hogs:
        node.worlds[name].store.before = refuse_uploads
    with concurrent.futures.ThreadPoolExecutor() as pool:
        written = dict(zip(hogs, pool.map(fill, hogs.values()), strict=True))
    assert node.free() >= RESERVED
    assert_works(node, "neighbour", "private")

    for name in hogs:
        node.worlds[name].store.before = None
    engine.eventually(lambda: not any(hog.status().unpublished_bytes for hog in hogs.values()))
    engine.eventually(lambda: node.free() + cache.disk_usage(str(node.path / "cache")) > SIZE - 2 * MIB)
    assert {name: node.published(name)[b"hog"] for name in hogs} == written


def refuse_uploads(method, key):
    if method == "put":
        raise errors.StoreUnavailable("the test's store is down")


def test_with_a_bucket_a_short_disk_only_slows_the_writer(node):
    drive = node.open("pod", "bucket", publish_delay=3600)
    node.occupy(leaving=RESERVED // 2)
    ino = put(drive, b"file")
    for number in range(100):
        drive.write(ino, number * PIECE, noise(number))
        assert drive.status().journal_bytes <= SIZE // 64
    drive.close()
    assert node.published("pod") == {b"file": b"".join(map(noise, range(100)))}


def test_the_cache_shrinks_before_a_writer_is_refused(node):
    directory = cache.DiskCache(str(node.path / "cache"), GIB)
    for number in range(SIZE // MIB):
        directory.write(str(number), bytes(MIB))
    assert SIZE * (disk_space.RESERVE + disk_space.MARGIN) - MIB <= node.free() < SIZE * 0.4
    assert len(fill(node.open("hog", "private", cache_limit=0))) > SIZE * 0.7


@pytest.mark.parametrize("kind", ["private", "shared"])
def test_a_disk_that_another_program_fills_is_enospc_until_there_is_space(node, kind):
    drive = node.open("pod", kind, publish_delay=3600, timeout=3)
    ino = put(drive, b"file", noise(0, 20 * MIB))
    node.occupy(leaving=0)
    drive.fsync()
    assert_no_space(lambda: drive.write(ino, 20 * MIB, noise(1)))
    assert_no_space(drive.flush)
    assert "is full" in drive.status().fault

    node.vacate()
    engine.eventually(lambda: not drive.status().unpublished_bytes)
    assert drive.status().fault is None
    drive.write(ino, 20 * MIB, noise(2))
    drive.close()
    assert node.published("pod") == {b"file": noise(0, 20 * MIB) + noise(2)}


def test_what_cannot_be_published_leaves_no_packs_and_can_be_deleted(node):
    drive = node.open("pod", "shared", publish_delay=3600, timeout=3, cache_limit=0)
    put(drive, b"small", b"kept")
    put(drive, b"large", noise(0, 30 * MIB))
    node.occupy(leaving=12 * MIB)
    assert_no_space(drive.flush)
    drive.unlink(ROOT, b"large")
    engine.eventually(lambda: node.free() > 41 * MIB)
    assert node.published("pod") == {b"small": b"kept"}


def test_a_checkpoint_keeps_its_commit_until_it_is_done(node):
    drive = node.open("pod", "private", cache_limit=0)
    put(drive, b"file", noise(0, 20 * MIB))
    drive.flush()
    kept = checkpoint_store.CheckpointStore(
        history.MemoryStore(), NAMESPACE, cache_dir=str(node.elsewhere), cache_limit=0
    )
    builder = taking.CheckpointBuilder(kept, "one", base=None, stat_cache=taking.StatCache())
    builder.add("part", sources.PrivateDrive(node.worlds["pod"].url, NAMESPACE, NAME), live=False)

    location = node.worlds["pod"].location
    for _ in range(2):  # the second round begins after the first has deleted what it would
        put(drive, b"other", noise(1, 20 * MIB))
        drive.flush()
        sweep = location.read_head().sweep
        drive.unlink(ROOT, b"other")
        if drive.lookup(ROOT, b"file"):
            drive.unlink(ROOT, b"file")
        engine.eventually(
            lambda sweep=sweep: location.read_head().sweep > sweep and node.free() > SIZE - 22 * MIB
        )
    builder.finish()

    engine.eventually(lambda: node.free() > SIZE - MIB)
    copy = engine.World(node.elsewhere / "copy", create=False)
    restoring.restore(
        kept, "one", "part", sources.PrivateDrive(copy.url, NAMESPACE, NAME), stat_cache=taking.StatCache()
    )
    assert copy.published() == {b"file": noise(0, 20 * MIB)}


def test_two_paths_of_one_pod_rewrite_while_checkpoints_are_taken(node):
    first, world = node.open("pod", "private"), node.worlds["pod"]
    catalog.create(world.url, NAMESPACE, "second")
    second = node.open("pod", "private", name="second", state_dir=str(node.path / "second"))
    done = threading.Event()

    def rewrite(drive):
        ino = put(drive, b"file")
        for number in itertools.takewhile(lambda _: not done.is_set(), itertools.count()):
            drive.write(ino, 0, noise(number, MIB))
            drive.flush()
            assert engine.content(drive, ino) == noise(number, MIB)
            assert drive.status().fault is None

    kept = checkpoint_store.CheckpointStore(
        history.MemoryStore(), NAMESPACE, cache_dir=str(node.elsewhere), cache_limit=0
    )
    with concurrent.futures.ThreadPoolExecutor() as pool:
        writing = [pool.submit(rewrite, drive) for drive in (first, second)]
        try:
            engine.eventually(lambda: world.location.read_head().sweep > 2)
            for number in range(20):
                builder = taking.CheckpointBuilder(
                    kept, str(number), base=None, stat_cache=taking.StatCache()
                )
                builder.add("part", sources.PrivateDrive(world.url, NAMESPACE, NAME), live=False)
                assert builder.finish().bytes == MIB
        finally:
            done.set()
    for each in writing:
        each.result()


def test_a_read_that_waits_for_a_collected_chunk_gets_the_new_one(node):
    node.open("pod", "private").close()
    drive = node.open("pod", "private", cache_limit=0, publish_delay=3600)
    ino = put(drive, b"file", noise(0, 2 * MIB))
    drive.flush()
    pack = max(node.worlds["pod"].packs(), key=lambda path: path.stat().st_size)
    with pytest.raises(errors.WouldBlock) as blocked:
        drive.drive.read(ino, 0, 10)

    drive.write(ino, 0, noise(1, 2 * MIB))
    drive.flush()
    engine.eventually(lambda: not pack.exists())
    blocked.value.wait()
    assert engine.content(drive, ino) == noise(1, 2 * MIB)
    assert drive.status().fault is None


def test_most_writes_do_not_look_at_the_disk(node, monkeypatch):
    monkeypatch.setattr(publisher, "IDLE_CHECK", 3600)
    drive, looks, real = node.open("pod", "bucket", publish_delay=3600), [], os.statvfs
    monkeypatch.setattr(os, "statvfs", lambda path: looks.append(path) or real(path))
    ino = put(drive, b"file")
    for number in range(5000):
        drive.write(ino, number, b"x")
    assert 0 < len(looks) < 20


@pytest.mark.parametrize("writers", [1, 5, 50])
def test_however_many_write_without_end_a_newcomer_has_space(writers):
    total, taken = 100 * GIB, [0] * writers

    def headroom(amount):
        return disk_space.headroom(
            disk_space.DiskSpace(total, 60 * GIB - sum(taken)), taken=amount, reserve=disk_space.RESERVE
        )

    while headroom(min(taken)) > MIB:
        for index, amount in enumerate(taken):
            taken[index] += max(0, headroom(amount)) // 16
    assert 60 * GIB - sum(taken) > total * disk_space.RESERVE
    assert headroom(0) >= 64 * MIB
