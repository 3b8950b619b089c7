"""The bodies of replies, from the engine's values."""

import errno
import stat

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops import reports
from sandgate_agent.fuse.cache import kernel_cache
from sandgate_agent.fuse.transport import wire

BLOCK_BYTES = 4096
# Programs size their buffers by this, and each buffer is a round trip.
PREFERRED_IO_BYTES = 128 << 10
_SECOND = 10**9
_HALF_BITS = 31
_BOUNDED = 1 << 2 * _HALF_BITS
NO_SPACE = reports.Space(total_bytes=0, free_bytes=0, total_inodes=0, free_inodes=0)

MISS = bytes(wire.ENTRY_OUT.size)
CACHED_MISS = wire.ENTRY_OUT.pack(0, kernel_cache.MISS_SECONDS, *[0] * 16)


def entry(ino: int, inode: rows.Inode, seconds: int) -> bytes:
    return wire.ENTRY_OUT.pack(ino, seconds, seconds, *_fields(ino, inode))


def passing_entry(ino: int, inode: rows.Inode, seconds: int) -> bytes:
    """The kernel may keep its attributes, but has to ask for the name at each use."""
    return wire.ENTRY_OUT.pack(ino, 0, seconds, *_fields(ino, inode))


def attributes(ino: int, inode: rows.Inode, seconds: int = kernel_cache.CACHE_SECONDS) -> bytes:
    return wire.ATTR_OUT.pack(seconds, *_fields(ino, inode))


def _fields(ino: int, inode: rows.Inode) -> tuple[int, ...]:
    atime, mtime, ctime, mode = inode.atime_ns, inode.mtime_ns, inode.ctime_ns, inode.mode
    return (
        ino,
        # A directory's real size would count names that the rules hide.
        BLOCK_BYTES if stat.S_ISDIR(mode) else inode.size,
        inode.blocks,
        atime // _SECOND,
        mtime // _SECOND,
        ctime // _SECOND,
        atime % _SECOND,
        mtime % _SECOND,
        ctime % _SECOND,
        mode,
        inode.nlink,
        inode.uid,
        inode.gid,
        inode.rdev,
        PREFERRED_IO_BYTES,
    )


def dirent(name: bytes, ino: int, inode: rows.Inode, next_cookie: int) -> bytes:
    """What follows a name's `entry` in a listing."""
    return wire.DIRENT.pack(ino, next_cookie, len(name), inode.mode >> 12) + name + bytes(-len(name) % 8)


def opened(handle: int, *, writing: bool, keep_cache: bool) -> bytes:
    # Closing a writer's file must still write out its mappings.
    return wire.OPEN_OUT.pack(
        handle, (wire.KEEP_CACHE if keep_cache else 0) | (0 if writing else wire.NO_FLUSH)
    )


def xattr_value(value: bytes, buffer_size: int) -> bytes:
    """A caller that gives no buffer is asking for the size."""
    if not buffer_size:
        return wire.SIZE.pack(len(value))
    if len(value) > buffer_size:
        raise errors.Refused(errno.ERANGE, "the buffer is too small")
    return value


def space(drive: reports.Space | None) -> bytes:
    drive = drive or NO_SPACE
    total, free = drive.total_bytes // BLOCK_BYTES, drive.free_bytes // BLOCK_BYTES
    return wire.STATFS_OUT.pack(
        total, free, free, drive.total_inodes, drive.free_inodes, BLOCK_BYTES, rows.MAX_NAME, BLOCK_BYTES
    )


def cookie(offset: int, end: int | None) -> int:
    """Packs where a listing continues, and where the directory ended when the listing began.

    Without the end, a program that renames each entry as it lists would never finish. The kernel keeps the
    cookie, so the handle needs no state.
    """
    if end is None or (offset | end) >> _HALF_BITS:
        return offset
    return _BOUNDED | end << _HALF_BITS | offset


def read_cookie(value: int) -> tuple[int, int | None]:
    if not value & _BOUNDED:
        return value, None
    end, offset = divmod(value ^ _BOUNDED, 1 << _HALF_BITS)
    return offset, end
