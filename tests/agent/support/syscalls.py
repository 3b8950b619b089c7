"""System calls with random arguments, to be made alike on two file systems."""

import contextlib
import fcntl
import mmap
import os
import socket
import stat
import struct

from agent.support import mounts

# User, group and supplementary groups.
ROOT = (0, 0, ())
CALLERS = [ROOT, ROOT, (1000, 1000, (50,)), (1000, 1000, (50,)), (1001, 1001, (50, 1000)), (1002, 60, ())]
NAMES = ["a", "b", "c", "d", "e"] * 4 + ["n" * 255, "n" * 256, "\udcff\n é"]
MODES = [0o777, 0o777, 0o755, 0o775, 0o666, 0o644, 0o660, 0o700, 0o444, 0o111, 0]
SPECIAL_BITS = [0, 0, 0, 0o1000, 0o2000, 0o2000, 0o4000, 0o6000]
ATTRIBUTES = ["user.a", "user.b"] * 4 + ["user.", "other.a", "user." + "n" * 250, "user." + "n" * 251]
KINDS = [stat.S_IFREG, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK]
OFFSETS = [0, 0, 1, 100, 4095, 4096, 262_143, 300_000]
UTIME_NOW, UTIME_OMIT = (1 << 30) - 1, (1 << 30) - 2
TIMES = [(0, UTIME_NOW), (0, UTIME_OMIT), (-5, 7), (1_000_000_000, 999_999_999), (4_000_000_000, 1)]
FALLOCATE_MODES = [0, mounts.KEEP_SIZE, mounts.PUNCH, mounts.ZERO, mounts.ZERO | mounts.KEEP_SIZE, 2]
SLOTS = 4
_FLOCK = struct.Struct("hhqqi4x")


@contextlib.contextmanager
def acting_as(caller, umask):
    user, group, groups = caller
    old_group, old_groups, old_umask = os.getegid(), os.getgroups(), os.umask(umask)
    os.setgroups(groups)
    os.setegid(group)
    os.seteuid(user)
    try:
        yield
    finally:
        os.seteuid(0)
        os.setegid(old_group)
        os.setgroups(old_groups)
        os.umask(old_umask)


def choose(rng, kinds, slots):
    """A method of `ComparedTree` and its arguments. `kinds` has each path's type; `slots` are open."""

    def pick(*options):
        return rng.choice(options)

    def fresh():
        parents = ["", "", *(f"{path}/" for path, kind in kinds.items() if kind == stat.S_IFDIR)]
        if kinds and rng.random() < 0.1:
            parents = [f"{path}/" for path in kinds]
        return rng.choice([parent for parent in parents if parent.count("/") < 3] or [""]) + pick(*NAMES)

    def old(kind=None):
        wanted = [path for path in kinds if kind in (None, kinds[path]) or rng.random() < 0.1]
        return rng.choice(wanted) + pick(*[""] * 30, "/") if wanted and rng.random() < 0.92 else fresh()

    def flags():
        extras = (os.O_TRUNC, os.O_APPEND, os.O_NOFOLLOW, os.O_EXCL, os.O_NOATIME, os.O_SYNC)
        return pick(os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_RDWR) | sum(
            extra for extra in extras if rng.random() < 0.12
        )

    mode = pick(*MODES) | pick(*SPECIAL_BITS)
    owner = pick(-1, -1, 0, 1000, 1001), pick(-1, 0, 50, 60, 1000)
    data, offset = rng.randbytes(pick(0, 1, 10, 5000)), pick(*OFFSETS)
    file, either = old(stat.S_IFREG), pick(old, fresh)()
    choices = [
        (5, "open", rng.randrange(SLOTS), fresh(), flags() | os.O_CREAT, mode),
        (5, "open", rng.randrange(SLOTS), pick(file, file, old()), flags(), 0),
        (4, "mkdir", fresh(), mode),
        (2, "mknod", fresh(), pick(*KINDS) | mode, pick(os.makedev(1, 3), os.makedev(240, 70_000))),
        (1, "bind", fresh()),
        # No target leads out of the tree.
        (2, "symlink", pick(*NAMES, "a/b", "x/" * 2047 + "x", "x" * 4096, ""), fresh()),
        (3, "link", pick(file, old()), fresh()),
        (4, "unlink", old()),
        (2, "rmdir", old(stat.S_IFDIR)),
        (7, "rename", old(), either, pick(0, 0, 0, mounts.NOREPLACE, mounts.EXCHANGE, 3)),
        (6, "chmod", pick(file, old()), mode),
        (4, "chown", pick(file, old()), *owner),
        (3, "utimens", old(), pick(*TIMES), pick(*TIMES)),
        (3, "truncate", file, offset),
        (3, "append", file, data),
        (1, "access", old(), rng.randrange(8)),
        (1, "readlink", old(stat.S_IFLNK)),
        (1, "listdir", old(stat.S_IFDIR)),
        (4, "setxattr", old(), pick(*ATTRIBUTES), data[:20], pick(0, 0, os.XATTR_CREATE, os.XATTR_REPLACE)),
        (1, "getxattr", old(), pick(*ATTRIBUTES)),
        (2, "removexattr", old(), pick(*ATTRIBUTES)),
    ]
    if slots:
        slot = rng.choice(slots)
        span = pick(fcntl.F_RDLCK, fcntl.F_WRLCK, fcntl.F_UNLCK), rng.randrange(4), rng.randrange(4)
        choices += [
            (1, "close", slot),
            (2, "reopen", slot, rng.randrange(SLOTS)),
            (4, "pwrite", slot, data, offset),
            (3, "fallocate", slot, pick(*FALLOCATE_MODES), offset, pick(0, 1, 5000, 262_144)),
            (2, "pread", slot, 6000, offset),
            (2, "ftruncate", slot, offset),
            (2, "fchmod", slot, mode),
            (1, "fchown", slot, *owner),
            (1, "fsync", slot),
            (2, "store", slot, rng.randbytes(1)),
            (3, "flock", slot, pick(fcntl.LOCK_SH, fcntl.LOCK_EX, fcntl.LOCK_UN)),
            (4, "lock", slot, pick(fcntl.F_SETLK, fcntl.F_OFD_SETLK, fcntl.F_OFD_GETLK), *span),
        ]
    return rng.choices(choices, [choice[0] for choice in choices])[0][1:]


class ComparedTree:
    """One of the two trees, and the files that are open in it."""

    def __init__(self, root):
        self.root = root
        self.fds = {}
        os.mkdir(root)
        os.chmod(root, 0o777)

    def at(self, path):
        return f"{self.root}/{path}"

    def attempt(self, name, *arguments):
        try:
            return "returned", getattr(self, name)(*arguments)
        except OSError as error:
            return "failed", error.strerror

    def close_all(self):
        for slot in list(self.fds):
            self.close(slot)

    def open(self, slot, path, flags, mode):
        self._keep(slot, os.open(self.at(path), flags | os.O_NONBLOCK, mode))

    def reopen(self, slot, new_slot):
        self._keep(new_slot, os.open(f"/proc/self/fd/{self.fds[slot]}", os.O_RDWR | os.O_NONBLOCK))

    def close(self, slot):
        os.close(self.fds.pop(slot))

    def mkdir(self, path, mode):
        os.mkdir(self.at(path), mode)

    def mknod(self, path, mode, device):
        os.mknod(self.at(path), mode, device)

    def bind(self, path):
        with contextlib.chdir(self.root), socket.socket(socket.AF_UNIX) as listener:
            listener.bind(path)

    def symlink(self, target, path):
        os.symlink(target, self.at(path))

    def link(self, path, new_path):
        os.link(self.at(path), self.at(new_path), follow_symlinks=False)

    def unlink(self, path):
        os.unlink(self.at(path))

    def rmdir(self, path):
        os.rmdir(self.at(path))

    def rename(self, path, new_path, flags):
        mounts.rename2(self.at(path), self.at(new_path), flags)

    def chmod(self, path, mode):
        os.chmod(self.at(path), mode)

    def chown(self, path, user, group):
        os.lchown(self.at(path), user, group)

    def utimens(self, path, atime, mtime):
        mounts.call(mounts.libc.utimensat, -100, self.at(path), struct.pack("4q", *atime, *mtime), 0x100)

    def truncate(self, path, size):
        os.truncate(self.at(path), size)

    def append(self, path, data):
        fd = os.open(self.at(path), os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK)
        try:
            return os.write(fd, data)
        finally:
            os.close(fd)

    def access(self, path, wanted):
        return os.access(self.at(path), wanted, effective_ids=True)

    def readlink(self, path):
        return os.readlink(self.at(path))

    def listdir(self, path):
        return sorted(os.listdir(self.at(path)))

    def setxattr(self, path, name, value, flags):
        os.setxattr(self.at(path), name, value, flags, follow_symlinks=False)

    def getxattr(self, path, name):
        return os.getxattr(self.at(path), name, follow_symlinks=False)

    def removexattr(self, path, name):
        os.removexattr(self.at(path), name, follow_symlinks=False)

    def pwrite(self, slot, data, offset):
        return os.pwrite(self.fds[slot], data, offset)

    def pread(self, slot, size, offset):
        return os.pread(self.fds[slot], size, offset)

    def fallocate(self, slot, mode, offset, length):
        # ext4 leaves the times alone if there is nothing to punch.
        if mode != mounts.PUNCH or offset < os.fstat(self.fds[slot]).st_size:
            mounts.fallocate(self.fds[slot], mode, offset, length)

    def ftruncate(self, slot, size):
        os.ftruncate(self.fds[slot], size)

    def fchmod(self, slot, mode):
        os.fchmod(self.fds[slot], mode)

    def fchown(self, slot, user, group):
        os.fchown(self.fds[slot], user, group)

    def fsync(self, slot):
        os.fsync(self.fds[slot])

    def store(self, slot, byte):
        facts = os.fstat(self.fds[slot])
        if stat.S_ISREG(facts.st_mode) and facts.st_size:
            with mmap.mmap(self.fds[slot], 0) as pages:
                pages[-1:] = byte
                pages.flush()

    def flock(self, slot, kind):
        fcntl.flock(self.fds[slot], kind | fcntl.LOCK_NB)

    def lock(self, slot, command, kind, start, length):
        return _FLOCK.unpack(fcntl.fcntl(self.fds[slot], command, _FLOCK.pack(kind, 0, start, length, 0)))

    def _keep(self, slot, fd):
        if slot in self.fds:
            self.close(slot)
        self.fds[slot] = fd
