"""Random operations on a Drive and on the local disk give the same results, whatever happens in between."""

import ctypes
import errno
import functools
import os
import random
import stat
import threading

import pytest
from agent.support import engine

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import btree_edit, rows
from sandgate_agent.drive.format.rows import ROOT

NAMES = [b"a", b"b", b"c", b"\xff\n", b"e" * 255]
CHUNK = 4096
SEEDS = range(int(os.environ.get("SANDGATE_SEEDS", "3")))
libc = ctypes.CDLL(None, use_errno=True)


def renameat2(old, new, flags):
    at_cwd = -100
    if libc.renameat2(at_cwd, old, at_cwd, new, flags):
        raise OSError(ctypes.get_errno(), "renameat2")


def outcome(operation):
    try:
        operation()
    except (OSError, errors.Refused) as error:
        return errno.errorcode[error.errno]
    return "ok"


class Pair:
    """A Drive, and the directory that is its model."""

    def __init__(self, world, seed, **options):
        self.options = options
        self.world, self.random = world, random.Random(seed)
        self.top = bytes(world.path / "model") + b"/"
        os.mkdir(self.top)
        self.node = "a"
        self.drive = world.open(**options)
        self.open_files = []  # (inode, descriptor)
        self.last_ino = ROOT

    def pick(self, *kinds):
        found = [(path, entry.inode) for path, entry in engine.walk(self.drive)]
        found = [(self.top + path, inode.ino) for path, inode in found if stat.S_IFMT(inode.mode) in kinds]
        if stat.S_IFDIR in kinds:
            found.append((self.top + b".", ROOT))
        return self.random.choice(found) if found else None

    def name(self):
        path, parent = self.pick(stat.S_IFDIR)
        name = self.random.choice(NAMES)
        return path + b"/" + name, parent, name

    def same(self, model, real):
        assert outcome(real) == outcome(model)

    def offset(self):
        return max(0, self.random.randrange(6) * CHUNK + self.random.choice([0, 0, -1, 1, 50, 700, 3000]))

    def make(self):
        path, parent, name = self.name()
        mode, model = self.random.choice(
            [(engine.FILE, os.mknod)] * 3
            + [(engine.DIRECTORY, os.mkdir)] * 2
            + [(stat.S_IFIFO, os.mkfifo), (stat.S_IFLNK, functools.partial(os.symlink, b"nowhere"))]
        )

        def real():
            ino = self.drive.make(parent, name, mode, target=b"nowhere").ino
            assert ino > self.last_ino
            self.last_ino = ino

        if len(path) < 2000:
            self.same(lambda: model(path), real)

    def link(self):
        if source := self.pick(stat.S_IFREG, stat.S_IFIFO):
            path, parent, name = self.name()
            self.same(lambda: os.link(source[0], path), lambda: self.drive.link(source[1], parent, name))

    def remove(self):
        path, parent, name = self.name()
        model, real = self.random.choice([(os.unlink, self.drive.unlink), (os.rmdir, self.drive.rmdir)])
        self.same(lambda: model(path), lambda: real(parent, name))

    def rename(self):
        (old, *source), (new, *target) = self.name(), self.name()
        flags = self.random.choice([0, 0, 1, 2])
        self.same(lambda: renameat2(old, new, flags), lambda: self.drive.rename(*source, *target, flags))

    def xattr(self):
        path, ino = self.pick(stat.S_IFREG, stat.S_IFDIR)
        name, value = (
            self.random.choice([b"user.x", b"user.y"]),
            self.random.randbytes(self.random.randrange(9)),
        )
        flags = self.random.randrange(4)
        if flags == 3:
            self.same(lambda: os.removexattr(path, name), lambda: self.drive.removexattr(ino, name))
        else:
            self.same(
                lambda: os.setxattr(path, name, value, flags),
                lambda: self.drive.setxattr(ino, name, value, flags),
            )

    def open(self):
        if len(self.open_files) > 3:
            ino, fd = self.open_files.pop(self.random.randrange(4))
            self.drive.release(ino)
            os.close(fd)
        if found := self.pick(stat.S_IFREG):
            self.drive.hold(found[1])
            self.open_files.append((found[1], os.open(found[0], os.O_RDWR)))

    def write(self):
        if not self.open_files:
            return
        ino, fd = self.random.choice(self.open_files)
        offset = self.random.choice([self.offset(), os.fstat(fd).st_size])
        if self.random.random() < 0.3:
            os.ftruncate(fd, offset)
            self.drive.truncate(ino, offset)
        else:
            data = self.random.randbytes(self.random.choice([1, 20, 900, CHUNK, 9000] * 5 + [70_000]))
            os.pwrite(fd, data, offset)
            self.drive.write(ino, offset, data)
        start, size = self.offset(), self.offset()
        assert self.drive.read(ino, start, size) == os.pread(fd, size, start)

    def publish(self):
        """Go on working while the commit is held up, so that changes lie in two memtables."""
        before = self.everything()
        arrived, proceed = threading.Event(), threading.Event()
        self.world.store.before = lambda method, key: method == "swap" and (arrived.set(), proceed.wait())
        expected = engine.files(self.drive)
        if publishing := self.drive.drive.flush():
            arrived.wait()
            assert self.everything() == before
            for _ in range(self.random.randrange(15)):
                self.step()
            self.compare()
            before = self.everything()
            proceed.set()
            publishing.wait()
        self.world.store.before = None
        assert self.everything() == before
        assert self.world.published() == expected

    def crash(self):
        before = self.everything()
        self.drive.abandon()
        self.drive = self.world.open(self.node, keep_orphans=True, **self.options)
        for ino, _ in self.open_files:
            self.drive.hold(ino)
        assert self.everything() == before

    def move(self):
        before = list(engine.walk(self.drive))
        while self.open_files:
            os.close(self.open_files.pop()[1])
        if self.random.random() < 0.5:
            self.drive.close()
        else:
            self.drive.abandon()
            assert self.world.recover(self.node) is None
        self.node += "a"
        self.drive = self.world.open(self.node, **self.options)
        assert list(engine.walk(self.drive)) == before
        assert self.drive.statfs().total_inodes - self.drive.statfs().free_inodes == 1 + len(
            {entry.inode.ino for _, entry in before}
        )

    def step(self):
        choices = [self.make, self.link, self.remove, self.rename, self.xattr, self.open, self.write]
        self.random.choices(choices, [4, 1, 3, 4, 1, 2, 9])[0]()

    def everything(self):
        held = [self.drive.getattr(ino) for ino, _ in self.open_files]
        return list(engine.walk(self.drive)), held, self.drive.status().used_bytes

    def compare(self):
        links, identities = {}, {}
        assert sorted(entry.name for entry in self.drive.entries(ROOT)) == sorted(os.listdir(self.top))
        for path, entry in engine.walk(self.drive):
            inode, path = entry.inode, self.top + path
            facts = os.lstat(path)
            assert stat.S_IFMT(inode.mode) == stat.S_IFMT(facts.st_mode)
            assert identities.setdefault(facts.st_ino, inode.ino) == inode.ino
            links.setdefault(inode.ino, []).append(entry.name)
            if stat.S_ISDIR(inode.mode):
                assert sorted(child.name for child in self.drive.entries(inode.ino)) == sorted(
                    os.listdir(path)
                )
            else:
                assert (inode.nlink, inode.size) == (facts.st_nlink, facts.st_size)
            if stat.S_ISREG(inode.mode):
                with open(path, "rb") as file:
                    assert engine.content(self.drive, inode.ino) == file.read()
            if not stat.S_ISLNK(inode.mode):
                wanted = {
                    n.encode(): os.getxattr(path, n) for n in os.listxattr(path) if n.startswith("user.")
                }
                assert {
                    n: self.drive.getxattr(inode.ino, n) for n in self.drive.listxattr(inode.ino)
                } == wanted
        for ino, names in links.items():
            assert sorted(name for _, name in self.drive.links(ino)) == sorted(names)
            assert all(self.drive.lookup(*link).ino == ino for link in self.drive.links(ino))
        for ino, fd in self.open_files:
            assert engine.content(self.drive, ino) == os.pread(fd, 1 << 24, 0)
            assert self.drive.getattr(ino).nlink == os.fstat(fd).st_nlink


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """Small chunks and pages put every boundary within reach of a small tree."""
    monkeypatch.setattr(rows, "CHUNK", CHUNK)
    monkeypatch.setattr(btree_edit, "rewrite", functools.partial(btree_edit.rewrite, page_bytes=600))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_drive_behaves_like_the_disk_while_it_is_published_all_the_time(world, seed):
    pair = Pair(world, 1000 + seed, publish_delay=0, journal_limit=20_000, cache_limit=0)
    for _ in range(10):
        for _ in range(40):
            pair.step()
        pair.crash()
        pair.compare()
    pair.move()
    engine.check_commit(world.location)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_drive_behaves_like_the_disk_across_commits_crashes_and_nodes(world, seed):
    pair = Pair(world, seed)
    for _ in range(25):
        for _ in range(pair.random.randrange(30)):
            pair.step()
        pair.random.choices([pair.publish, pair.crash, pair.move], [4, 2, 1])[0]()
        pair.compare()
    pair.move()
    engine.check_commit(world.location)
