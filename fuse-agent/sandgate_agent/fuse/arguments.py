"""Parses the bodies of those requests that take more than one `Struct` to read."""

import stat

from sandgate_agent.fuse.transport import wire
from sandgate_agent.vfs import tree

_MAX_NS = (1 << 63) - 1


def name(request: wire.Request, start: int = 0) -> bytes:
    """The name that ends the body."""
    return request.body[start:-1]


def make(request: wire.Request) -> tuple[bytes, int, int, bytes]:
    """The name, mode, device and target of whatever is to be made."""
    if request.opcode == wire.CREATE:
        mode = wire.CREATE_IN.unpack_from(request.body)[1]
        return name(request, wire.CREATE_IN.size), stat.S_IFREG | stat.S_IMODE(mode), 0, b""
    if request.opcode == wire.MKDIR:
        (mode,) = wire.MKDIR_IN.unpack_from(request.body)
        return name(request, wire.MKDIR_IN.size), stat.S_IFDIR | mode, 0, b""
    if request.opcode == wire.MKNOD:
        mode, rdev = wire.MKNOD_IN.unpack_from(request.body)
        return name(request, wire.MKNOD_IN.size), mode, rdev, b""
    link, target = name(request).split(b"\0")
    return link, stat.S_IFLNK | 0o777, 0, target


def link(request: wire.Request) -> tuple[int, bytes]:
    """The inode, and its new name."""
    return wire.NUMBER.unpack_from(request.body)[0], name(request, wire.NUMBER.size)


def rename(request: wire.Request) -> tuple[wire.Name, wire.Name, int]:
    """The old name, the new one, and the flags."""
    if request.opcode == wire.RENAME2:
        (new_parent, flags), start = wire.RENAME2_IN.unpack_from(request.body), wire.RENAME2_IN.size
    else:
        (new_parent,), flags, start = wire.NUMBER.unpack_from(request.body), 0, wire.NUMBER.size
    old, new = name(request, start).split(b"\0")
    return (request.ino, old), (new_parent, new), flags


def attribute_changes(request: wire.Request) -> tuple[tree.Attributes, bool]:
    """What is to be set, and whether setuid and setgid must be cleared."""
    which, size, atime, mtime, atime_ns, mtime_ns, mode, uid, gid = wire.SETATTR_IN.unpack_from(request.body)
    changes: tree.Attributes = {}
    if which & wire.SET_SIZE:
        changes["size"] = size
    if which & wire.SET_UID:
        changes["uid"] = uid
    if which & wire.SET_GID:
        changes["gid"] = gid
    if which & wire.SET_MODE:
        changes["mode"] = mode
    if which & wire.SET_ATIME:
        changes["atime_ns"] = _time(atime, atime_ns)
    if which & wire.SET_MTIME:
        changes["mtime_ns"] = _time(mtime, mtime_ns)
    return changes, bool(which & wire.SET_DROPS_PRIVILEGES)


def xattr(request: wire.Request) -> tuple[bytes, bytes | None, int]:
    """The name, the value unless it is to be removed, and the flags."""
    if request.opcode == wire.REMOVEXATTR:
        return name(request), None, 0
    key, _, value = request.body[wire.SETXATTR_IN.size :].partition(b"\0")
    return key, value, wire.SETXATTR_IN.unpack_from(request.body)[1]


def _time(seconds: int, nanoseconds: int) -> int:
    return max(-_MAX_NS, min(seconds * 10**9 + nanoseconds, _MAX_NS))
