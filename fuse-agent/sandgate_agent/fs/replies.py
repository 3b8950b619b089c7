"""Conversions between the engine's values and pyfuse3's."""

import stat
from collections.abc import Sequence

import pyfuse3

from sandgate_agent.drive import reports, rows
from sandgate_agent.fs import kernel, tree

BLOCK_BYTES = 4096
# Programs size their buffers by this, and each buffer is a round trip.
PREFERRED_IO_BYTES = 128 << 10
_MAX_NS = (1 << 63) - 1
_HALF_BITS = 31
_BOUNDED = 1 << 2 * _HALF_BITS


def _miss(seconds: int) -> pyfuse3.EntryAttributes:
    entry = pyfuse3.EntryAttributes()
    entry.st_ino, entry.entry_timeout = 0, seconds
    return entry


MISS, CACHED_MISS = _miss(0), _miss(kernel.MISS_SECONDS)


def attributes(ino: int, inode: rows.Inode) -> pyfuse3.EntryAttributes:
    entry = pyfuse3.EntryAttributes()
    entry.st_ino = ino
    entry.entry_timeout = entry.attr_timeout = kernel.CACHE_SECONDS
    entry.st_mode = inode.mode
    entry.st_nlink = inode.nlink
    entry.st_uid = inode.uid
    entry.st_gid = inode.gid
    entry.st_rdev = inode.rdev
    # A directory's own size would count the names that the rules hide.
    entry.st_size = BLOCK_BYTES if stat.S_ISDIR(inode.mode) else inode.size
    entry.st_blksize = PREFERRED_IO_BYTES
    entry.st_blocks = inode.blocks
    entry.st_atime_ns = inode.atime_ns
    entry.st_mtime_ns = inode.mtime_ns
    entry.st_ctime_ns = inode.ctime_ns
    return entry


def requested(attr: pyfuse3.EntryAttributes, fields: pyfuse3.SetattrFields) -> tree.Attributes:
    changes: tree.Attributes = {}
    if fields.update_size:
        changes["size"] = attr.st_size
    if fields.update_uid:
        changes["uid"] = attr.st_uid
    if fields.update_gid:
        changes["gid"] = attr.st_gid
    if fields.update_mode:
        changes["mode"] = attr.st_mode
    if fields.update_atime:
        changes["atime_ns"] = max(-_MAX_NS, min(attr.st_atime_ns, _MAX_NS))
    if fields.update_mtime:
        changes["mtime_ns"] = max(-_MAX_NS, min(attr.st_mtime_ns, _MAX_NS))
    return changes


def space(drives: Sequence[reports.Space]) -> pyfuse3.StatvfsData:
    data = pyfuse3.StatvfsData()
    data.f_bsize = data.f_frsize = BLOCK_BYTES
    data.f_blocks = sum(drive.total_bytes for drive in drives) // BLOCK_BYTES
    data.f_bfree = data.f_bavail = sum(drive.free_bytes for drive in drives) // BLOCK_BYTES
    data.f_files = sum(drive.total_inodes for drive in drives)
    data.f_ffree = data.f_favail = sum(drive.free_inodes for drive in drives)
    data.f_namemax = rows.MAX_NAME
    return data


def cookie(offset: int, end: int | None) -> int:
    """Where a listing goes on from, and where the directory ended when it began.

    Without the end, a program that renames each entry as it lists would never finish. The kernel keeps
    the cookie, so the handle needs no state.
    """
    if end is None or (offset | end) >> _HALF_BITS:
        return offset
    return _BOUNDED | end << _HALF_BITS | offset


def read_cookie(value: int) -> tuple[int, int | None]:
    if not value & _BOUNDED:
        return value, None
    end, offset = divmod(value ^ _BOUNDED, 1 << _HALF_BITS)
    return offset, end
