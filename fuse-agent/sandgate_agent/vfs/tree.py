"""The interface of whatever is behind a volume. A tree numbers its own inodes, from `ROOT`."""

import errno
import stat
from collections.abc import Iterator
from typing import TypedDict

from sandgate_agent.audit.record.recorder import Caller as Caller
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops import reports
from sandgate_agent.vfs import moves

ROOT = rows.ROOT


class Attributes(TypedDict, total=False):
    """The changes that a `setattr` asks for."""

    size: int
    uid: int
    gid: int
    mode: int
    atime_ns: int
    mtime_ns: int
    rdev: int


def bare_inode(number: int, mode: int, *, parent: int = ROOT, size: int = 0, time_ns: int = 0) -> rows.Inode:
    links = 2 if stat.S_ISDIR(mode) else 1
    return rows.Inode(number, mode, 0, 0, links, time_ns, time_ns, time_ns, parent, b"", size, size)


def read_only() -> errors.Refused:
    return errors.Refused(errno.EROFS, "the mount is read-only")


def stale() -> errors.Refused:
    return errors.Refused(errno.ESTALE, "it is no longer served")


def seek_without_holes(inode: rows.Inode, offset: int, *, to_data: bool) -> int:
    if not 0 <= offset < inode.size:
        raise errors.Refused(errno.ENXIO, "there is no more of the file")
    return offset if to_data else inode.size


class Tree:
    """The base class serves a released volume: its root can be stat-ed, and nothing else works."""

    caches_misses = True  # whether the kernel may remember that a name does not exist
    syncs_to_store = False  # whether `fsync` waits for the store

    def is_visible(self, number: int) -> bool:
        """Whether the kernel may keep what it knows of this inode. Not audited."""
        return number == ROOT

    def resolve(self, parent: int, name: bytes) -> int | None:
        """The inode that a lookup would find. Not audited."""
        return None

    def forget(self, number: int) -> None:
        """The kernel has dropped the inode. Never raises."""

    def lookup(self, parent: int, name: bytes, caller: Caller) -> rows.Inode | None:
        raise stale()

    def getattr(self, number: int, caller: Caller | None) -> rows.Inode:
        if number != ROOT:
            raise stale()
        return bare_inode(ROOT, stat.S_IFDIR | 0o755)

    def opendir(self, number: int, caller: Caller) -> None:
        self.getattr(number, caller)

    def directory(self, number: int, caller: Caller | None) -> rows.Inode:
        """A directory that is about to be listed."""
        raise stale()

    def entries(self, number: int, offset: int, end: int | None) -> Iterator[reports.DirEntry]:
        raise stale()

    def open(self, number: int, flags: int, caller: Caller) -> None:
        raise stale()

    def release(self, number: int) -> None:
        """Undo one `open`. Never raises."""

    def read(self, number: int, offset: int, size: int, caller: Caller | None) -> bytes:
        raise stale()

    def seek(self, number: int, offset: int, caller: Caller, *, to_data: bool) -> int:
        return seek_without_holes(self.getattr(number, caller), offset, to_data=to_data)

    def readlink(self, number: int, caller: Caller) -> bytes:
        raise stale()

    def getxattr(self, number: int, name: bytes, caller: Caller) -> bytes:
        raise errors.Refused(errno.ENODATA, "no such attribute")

    def listxattr(self, number: int, caller: Caller) -> list[bytes]:
        return []

    def fsync(self) -> errors.WouldBlock | None:
        return None

    def space(self) -> reports.Space | None:
        return None

    def make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        caller: Caller,
        gid: int,
        rdev: int = 0,
        target: bytes = b"",
    ) -> rows.Inode:
        raise read_only()

    def link(self, number: int, parent: int, name: bytes, caller: Caller) -> rows.Inode:
        raise read_only()

    def remove(self, parent: int, name: bytes, caller: Caller, *, directory: bool) -> int:
        """Returns the inode that had the name."""
        raise read_only()

    def rename(self, move: moves.Move, caller: Caller) -> tuple[int, int | None]:
        """Returns the inodes that had the old name and the new one."""
        raise read_only()

    def setattr(self, number: int, changes: Attributes, caller: Caller, *, unprivileged: bool) -> rows.Inode:
        """With `unprivileged`, setuid and setgid are cleared too."""
        raise read_only()

    def drop_privileges(self, number: int, caller: Caller | None) -> bool:
        """Clear setuid and setgid ahead of a change of content. Returns whether either was set."""
        return False

    def write(
        self, number: int, offset: int, data: bytes, caller: Caller | None, *, from_cache: bool = False
    ) -> int:
        """`from_cache` is for what the kernel has gathered. It sends the mtime by itself."""
        raise read_only()

    def may_write(self, number: int) -> bool:
        return False

    def fallocate(self, number: int, mode: int, offset: int, length: int, caller: Caller) -> None:
        raise read_only()

    def setxattr(self, number: int, name: bytes, value: bytes | None, flags: int, caller: Caller) -> None:
        """A `value` of None removes the attribute."""
        raise read_only()
