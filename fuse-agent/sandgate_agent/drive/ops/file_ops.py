"""Operations on one inode's data and attributes. Each reads a view and returns the `Change` to make."""

import errno
import stat
from typing import Any

from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.tree.view import View

XATTR_CREATE, XATTR_REPLACE = 1, 2
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16
MAX_WRITE = 1 << 30

_TIME_LIMIT = (1 << 63) - 1


def read(view: View, ino: int, offset: int, size: int) -> bytes:
    length = _require_regular(view.inode(ino), offset).size
    end = min(length, offset + size)
    if offset >= end:
        return b""
    if ino < view.commit.next_inode:
        view.source.read_ahead.on_read(view.commit.root, ino, offset, end, length)
    return view.read(ino, offset, end)


def write(
    view: View, ino: int, offset: int, length: int, now: int, *, keep_mtime: bool = False
) -> rows.Change:
    inode = _require_regular(view.inode(ino), offset)
    end = offset + length
    if end > rows.MAX_SIZE or length > MAX_WRITE:
        raise errors.Refused(errno.EFBIG, "the file or the write would be too large")
    size = max(inode.size, end)
    if offset <= inode.size == inode.allocated:
        growth = size - inode.size
    else:
        growth = sum(
            max(0, min(rows.CHUNK, end - index * rows.CHUNK) - view.chunk_length(ino, index))
            for index in range(offset // rows.CHUNK, (end - 1) // rows.CHUNK + 1)
        )
    inode = replace(
        inode,
        size=size,
        allocated=inode.allocated + growth,
        mtime_ns=inode.mtime_ns if keep_mtime else now,
        ctime_ns=now,
    )
    return rows.Change({rows.key(ino, rows.INODE): inode}, growth, 0, (ino, offset))


def fallocate(
    view: View, ino: int, mode: int, offset: int, length: int, now: int
) -> tuple[rows.Change, bytes]:
    """The change, and the zeros that it writes. Only the end of a chunk can be a hole."""
    inode, end = _require_regular(view.inode(ino), offset), offset + length
    if mode not in (0, KEEP_SIZE, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE):
        raise errors.Refused(errno.ENOTSUP, "ranges cannot be moved or unshared")
    if end > rows.MAX_SIZE:
        raise errors.Refused(errno.EFBIG, "the file would be too large")
    change, zeros = rows.Change({}), b""
    if mode & (PUNCH_HOLE | ZERO_RANGE) and offset < inode.size:
        last, kept = divmod(min(end, inode.size), rows.CHUNK)
        if kept and kept < view.chunk_length(ino, last):
            start = max(offset, last * rows.CHUNK)
            change.write, zeros = (ino, start), bytes(end - start)
        elif kept:
            last += 1
        if offset < last * rows.CHUNK:
            change.cut = ino, offset, min(last * rows.CHUNK, rows.MAX_SIZE)
            change.used = -_allocated_from(view, inode, offset, last)
    size = inode.size if mode & KEEP_SIZE else max(inode.size, end)
    change.rows[rows.key(ino, rows.INODE)] = replace(
        inode, size=size, allocated=inode.allocated + change.used, mtime_ns=now, ctime_ns=now
    )
    return change, zeros


def holes_in(view: View, ino: int, offset: int, end: int) -> int:
    """How many bytes of the range take no room yet."""
    inode = view.inode(ino)
    return end - offset - _allocated_from(view, inode, offset) + _allocated_from(view, inode, end)


def seek(view: View, ino: int, offset: int, *, to_data: bool) -> int:
    """As `lseek` with SEEK_DATA or SEEK_HOLE."""
    inode = _require_regular(view.inode(ino), 0)
    if 0 <= offset < inode.size == inode.allocated:
        return offset if to_data else inode.size
    while 0 <= offset < inode.size:
        index, skip = divmod(offset, rows.CHUNK)
        length = view.chunk_length(ino, index)
        if (skip < length) == to_data:
            return offset
        following = view.next_chunk(ino, index + 1) if to_data else None
        offset = index * rows.CHUNK + length if not to_data else following * rows.CHUNK if following else -1
        if offset == inode.size and not to_data:
            return offset
    raise errors.Refused(errno.ENXIO, "there is no more of the file")


def setattr(
    view: View,
    ino: int,
    mode: int | None,
    uid: int | None,
    gid: int | None,
    size: int | None,
    atime_ns: int | None,
    mtime_ns: int | None,
    now: int,
) -> tuple[rows.Change, rows.Inode]:
    inode = view.inode(ino)
    change = rows.Change({})
    fields: dict[str, Any] = {"ctime_ns": now}
    if size is not None:
        _require_regular(inode, size)
        if size > rows.MAX_SIZE:
            raise errors.Refused(errno.EFBIG, "the file would be too large")
        if size < inode.size:
            change.cut = ino, size
            change.used = -_allocated_from(view, inode, size)
        fields.update(size=size, allocated=inode.allocated + change.used, mtime_ns=now)
    if mode is not None:
        fields["mode"] = stat.S_IFMT(inode.mode) | mode & 0o7777
    if uid is not None:
        fields["uid"] = uid
    if gid is not None:
        fields["gid"] = gid
    if atime_ns is not None:
        fields["atime_ns"] = _clamp(atime_ns)
    if mtime_ns is not None:
        fields["mtime_ns"] = _clamp(mtime_ns)
    inode = change.rows[rows.key(ino, rows.INODE)] = replace(inode, **fields)
    return change, inode


def xattrs(view: View, ino: int) -> dict[bytes, bytes]:
    if not view.inode(ino).xattr_bytes:
        return {}
    row: rows.Xattrs = view.get(rows.key(ino, rows.XATTRS))
    return row.values


def set_xattr(view: View, ino: int, name: bytes, value: bytes | None, flags: int, now: int) -> rows.Change:
    """A `value` of None removes the attribute."""
    inode = view.inode(ino)
    if len(name) > rows.MAX_NAME:
        raise errors.Refused(errno.ERANGE, f"an attribute's name can have at most {rows.MAX_NAME} bytes")
    if not name.startswith(b"user."):
        raise errors.Refused(errno.ENOTSUP, "a Drive keeps only user.* attributes")
    if name == b"user." or 0 in name:
        raise errors.Refused(errno.EINVAL, f"{name!r} cannot name an attribute")
    if not stat.S_ISREG(inode.mode) and not stat.S_ISDIR(inode.mode):
        raise errors.Refused(errno.EPERM, "only files and directories have user.* attributes")
    values = dict(xattrs(view, ino))
    if name in values and flags & XATTR_CREATE:
        raise errors.Refused(errno.EEXIST, "the attribute exists")
    if name not in values and (value is None or flags & XATTR_REPLACE):
        raise errors.Refused(errno.ENODATA, "no such attribute")
    if value is None:
        del values[name]
    elif len(value) > rows.MAX_XATTR_VALUE:
        raise errors.Refused(errno.E2BIG, f"an attribute can hold at most {rows.MAX_XATTR_VALUE} bytes")
    elif values.get(name) == value:
        return rows.Change({})  # as on ext4, `ctime` stays
    else:
        values[name] = bytes(value)
    total = sum(map(len, values)) + sum(map(len, values.values()))
    if total > rows.MAX_XATTR_BYTES:
        raise errors.Refused(
            errno.ENOSPC, f"a file's attributes can hold at most {rows.MAX_XATTR_BYTES} bytes"
        )
    changed: dict[bytes, rows.Row | None] = {
        rows.key(ino, rows.INODE): replace(inode, xattr_bytes=total, ctime_ns=now),
        rows.key(ino, rows.XATTRS): rows.Xattrs(values) if values else None,
    }
    return rows.Change(changed, total - inode.xattr_bytes)


def _allocated_from(view: View, inode: rows.Inode, offset: int, stop: int = rows.MAX_SIZE) -> int:
    """`stop` is a chunk's index."""
    end = min(inode.size, stop * rows.CHUNK)
    if offset >= end or inode.allocated == inode.size:
        return max(0, end - offset)
    if not inode.allocated or (not offset and end == inode.size):
        return inode.allocated
    return sum(
        max(0, view.chunk_length(inode.ino, index) - max(0, offset - index * rows.CHUNK))
        for index in view.chunk_indexes(inode.ino, offset // rows.CHUNK, stop)
    )


def _require_regular(inode: rows.Inode, offset: int) -> rows.Inode:
    if not stat.S_ISREG(inode.mode):
        code = errno.EISDIR if stat.S_ISDIR(inode.mode) else errno.EINVAL
        raise errors.Refused(code, f"inode {inode.ino} is not a regular file")
    if offset < 0:
        raise errors.Refused(errno.EINVAL, "an offset or a size cannot be negative")
    return inode


def _clamp(time_ns: int) -> int:
    return max(-_TIME_LIMIT, min(_TIME_LIMIT, time_ns))
