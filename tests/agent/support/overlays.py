"""Real overlay mounts as containers, and a store to checkpoint them in."""

import contextlib
import errno
import itertools
import os
import pathlib
import stat
import struct
import subprocess
import tempfile
import time

import blake3
from agent.support import mounts
from agent.support.engine import NAMESPACE, WatchedStore

from sandgate_agent.checkpoints import checkpoint_store, restoring, taking
from sandgate_agent.checkpoints.host import stat_cache
from sandgate_agent.checkpoints.model import sources
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import checkpoint_slots, verify

PART = "workspace:dev"
PLAIN = "index=off,metacopy=off,redirect_dir=off"
FLAVOURS = [PLAIN, "index=off,metacopy=on,redirect_dir=on", "index=off,userxattr"]
CAPABILITY = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)
ACL = struct.pack("<I" + "HHi" * 5, 2, 1, 7, -1, 2, 5, 1234, 4, 5, -1, 16, 5, -1, 32, 0, -1)


class Container:
    """An overlay mount of the image."""

    def __init__(self, home, image, options, stack):
        self.root, self.upper, work = home / "merged", home / "upper", home / "work"
        for each in self.root, self.upper, work:
            each.mkdir(parents=True)
        data = f"lowerdir={image},upperdir={self.upper},workdir={work},{options}"
        mounts.call(mounts.libc.mount, "overlay", self.root, "overlay", 0, data)
        stack.callback(mounts.unmount, self.root)
        self._fds = [os.open(each, os.O_PATH) for each in (self.upper, self.root)]
        for fd in self._fds:
            stack.callback(os.close, fd)
        self.stat_cache, self.mount_points, self.ids = taking.StatCache(), frozenset(), None

    @property
    def source(self):
        return sources.Overlay(*self._fds, self.mount_points, self.ids)

    def sh(self, script):
        subprocess.run(["sh", "-ec", script], cwd=self.root, check=True)

    def state(self):
        return state(self.root, self.upper)


class OverlayHost(contextlib.ExitStack):
    """One image, and any number of containers of it."""

    def __init__(self):
        super().__init__()
        # /tmp may be in memory. And `rm` copes with any depth.
        self.path = pathlib.Path(tempfile.mkdtemp(prefix="sandgate-overlay-", dir="/var/tmp"))
        self.callback(subprocess.run, ["rm", "-rf", "--one-file-system", self.path], check=True)
        self.image = self.path / "image"
        self.image.mkdir()
        subprocess.run(["sh", "-ec", IMAGE], cwd=self.image, check=True)
        self.use(WatchedStore(self.path / "store"))
        self._numbers = itertools.count()

    def use(self, store, cache_limit=1 << 30):
        self.store = store
        self.checkpoints = checkpoint_store.CheckpointStore(
            store, NAMESPACE, cache_dir=str(self.path / "cache"), cache_limit=cache_limit
        )

    def container(self, options=PLAIN):
        return Container(self.path / f"container-{next(self._numbers)}", self.image, options, self)

    def builder(self, container, name, base=None):
        return self.enter_context(
            contextlib.closing(
                taking.CheckpointBuilder(self.checkpoints, name, base=base, stat_cache=container.stat_cache)
            )
        )

    def take(self, container, name, base=None, *, between=lambda: None):
        builder = self.builder(container, name, base)
        builder.add(PART, container.source, live=True)
        between()
        builder.add(PART, container.source, live=False)
        return builder.finish()

    def restore(self, name, into=None, options=PLAIN):
        into = into or self.container(options)
        assert restoring.restore(self.checkpoints, name, PART, into.source, stat_cache=into.stat_cache)
        return into

    def faults(self, name):
        location = head.locate_namespace(self.store, NAMESPACE)
        return verify._verify(location, lambda: checkpoint_slots.require(location, name)[PART]).faults


IMAGE = """
mkdir -p etc/conf.d usr/lib usr/share/doc/deep run proc
echo hosts > etc/hosts; echo motd > etc/motd; echo a > etc/conf.d/a; echo b > etc/conf.d/b
echo libc > usr/lib/libc; echo readme > usr/share/doc/readme; echo deep > usr/share/doc/deep/file
ln -s usr/lib lib
"""


def settle():
    """Wait until the stat cache will trust the times of files that have just changed."""
    time.sleep(stat_cache.SETTLING_NS / 1e9 * 1.2)


def state(root, upper=None):
    """All that a checkpoint promises to keep, by path."""
    found, first_names, waiting = {}, {}, [b""]
    while waiting:
        name = waiting.pop()
        path = os.fsencode(root) + name
        facts, content = os.lstat(path), None
        if stat.S_ISDIR(facts.st_mode):
            waiting += [name + b"/" + child for child in sorted(os.listdir(path))]
        elif stat.S_ISLNK(facts.st_mode):
            content = os.readlink(path)
        elif stat.S_ISREG(facts.st_mode):
            content = facts.st_size, _digest(path, facts.st_size)
        xattrs = {
            key: os.getxattr(path, key, follow_symlinks=False)
            for key in os.listxattr(path, follow_symlinks=False)
        }
        # With `userxattr`, two names of a symlink from the image can show different inode numbers.
        real = os.lstat(os.fsencode(upper) + name) if upper and content and facts.st_nlink > 1 else facts
        first = first_names.setdefault((real.st_dev, real.st_ino), name)
        found[name] = (
            oct(facts.st_mode),
            facts.st_uid,
            facts.st_gid,
            facts.st_mtime_ns,
            content,
            xattrs,
            first,
        )
    return found


def _digest(path, size):
    digest, position = blake3.blake3(), 0
    with open(path, "rb", buffering=0) as file:
        while position < size:
            try:
                position = os.lseek(file.fileno(), position, os.SEEK_DATA) >> 16 << 16
            except OSError as error:
                if error.errno != errno.ENXIO:
                    raise
                break
            if data := os.pread(file.fileno(), 1 << 16, position).rstrip(b"\0"):
                digest.update(position.to_bytes(8) + data)
            position += 1 << 16
    return digest.hexdigest()
