"""One function for each kind of request. It finds the volume, asks its tree, and returns the reply's body.

A handler that raises `WouldBlock` has changed nothing, and is run again after the wait.
"""

import errno
import logging
import os
import stat
from collections.abc import Callable, Iterator

from msgspec.structs import astuple

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.fuse import arguments, replies
from sandgate_agent.fuse import volume as volumes
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import wire
from sandgate_agent.fuse.transport.wire import Request
from sandgate_agent.protocol import resume_entries
from sandgate_agent.system import id_maps
from sandgate_agent.vfs import moves, tree

Handler = Callable[[Server, Request], bytes | None]  # None for a request that takes no reply

_NEVER_STORED = (b"security.", b"system.", b"trusted.")

logger = logging.getLogger(__name__)


class SyncPending(errors.WouldBlock):
    """An fsync's wait. Unlike other waits, it ends in a reply, and the handler is not run again."""

    def __init__(self, pending: errors.WouldBlock, *, on_store: bool) -> None:
        super().__init__(str(pending), pending.wait)
        self.on_store = on_store


def init(server: Server, request: Request) -> bytes:
    server.init_offer = wire.InitOffer.parse(request)
    server.resume_log.append(init_entry(server.init_offer))
    return server.init_offer.reply(idmap=server.allows_idmap)


def init_entry(offer: wire.InitOffer) -> resume_entries.KernelInit:
    return resume_entries.KernelInit(resume_entries.SavedInitOffer(*astuple(offer)))


def lookup(server: Server, request: Request) -> bytes:
    volume, parent = server.locate(request.ino)
    name = arguments.name(request)
    if inode := volume.tree.lookup(parent, name, request):
        return server.entry_reply(volume.kernel_ino(inode.ino), inode, request.ino, name)
    may_cache = volume.tree.caches_misses and request.ino not in server.unsettled
    cached = may_cache and server.cache.add_miss(request.ino, name)
    return replies.CACHED_MISS if cached else replies.MISS


def forget(server: Server, request: Request) -> None:
    if request.opcode == wire.FORGET:
        forgotten = [(request.ino, *wire.NUMBER.unpack_from(request.body))]
    else:
        forgotten = list(wire.FORGET_ONE.iter_unpack(request.body[wire.SIZE.size :]))
    for ino, lookups in forgotten:
        try:
            if server.cache.forget(ino, lookups) and (located := server.locate_if_current(ino)):
                located[0].tree.forget(located[1])
        except Exception:
            logger.exception("Cannot forget an inode")  # there is no reply to carry it


def get_attributes(server: Server, request: Request) -> bytes:
    volume, number = server.locate(request.ino)
    inode = volume.tree.getattr(number, request)
    if inode.nlink > 1 and not stat.S_ISDIR(inode.mode):
        server.cache.set_hard_linked(request.ino)
    return replies.attributes(
        request.ino, server.with_root_owner(request.ino, inode), server.cache_seconds(request.ino)
    )


def set_attributes(server: Server, request: Request) -> bytes:
    volume, number = server.locate(request.ino)
    changes, unprivileged = arguments.attribute_changes(request)
    if request.ino == volume.root_ino and changes.get("mode", 0) & stat.S_ISGID:
        changes.setdefault("gid", volume.gid)  # pass on the group that the root is shown with
    if not changes and request.uid == id_maps.UNKNOWN:
        request.uid = id_maps.user_of(request.pid)  # the tree has to check this one itself
    inode = volume.tree.setattr(number, changes, request, unprivileged=unprivileged)
    return replies.attributes(request.ino, server.with_root_owner(request.ino, inode))


def readlink(server: Server, request: Request) -> bytes:
    volume, number = server.locate(request.ino)
    return volume.tree.readlink(number, request)


def make(server: Server, request: Request) -> bytes:
    volume, parent = server.locate(request.ino)
    name, mode, rdev, target = arguments.make(request)
    inode = volume.tree.make(parent, name, mode, request, request.gid, rdev, target)
    return server.entry_reply(volume.kernel_ino(inode.ino), inode, request.ino, name)


def create(server: Server, request: Request) -> bytes:
    server.handles.check_limit()
    try:
        return append_handle(server, request, make(server, request))
    except errors.Refused as error:
        if error.errno == errno.EEXIST and not wire.CREATE_IN.unpack_from(request.body)[0] & os.O_EXCL:
            # The file API made it after the kernel cached a miss. ESTALE makes the kernel look it up again.
            raise errors.Refused(errno.ESTALE, "the name exists by now") from error
        raise


def append_handle(server: Server, request: Request, entry: bytes) -> bytes:
    return entry + open_handle(server, request, wire.NUMBER.unpack_from(entry)[0])


def open_handle(server: Server, request: Request, ino: int) -> bytes:
    writing = bool(wire.OPEN_IN.unpack_from(request.body)[0] & os.O_ACCMODE)
    handle = server.handles.add(request, ino, writing=writing)
    return replies.opened(handle, writing=writing, keep_cache=ino not in server.unsettled)


def link(server: Server, request: Request) -> bytes:
    ino, name = arguments.link(request)
    volume, number, parent = server.locate_both(ino, request.ino)
    return server.entry_reply(ino, volume.tree.link(number, parent, name, request), request.ino, name)


def remove(server: Server, request: Request) -> bytes:
    volume, parent = server.locate(request.ino)
    name = arguments.name(request)
    number = volume.tree.remove(parent, name, request, directory=request.opcode == wire.RMDIR)
    server.track_removal(volume, number, (request.ino, name))
    return b""


def rename(server: Server, request: Request) -> bytes:
    old, new, flags = arguments.rename(request)
    volume, parent, new_parent = server.locate_both(old[0], new[0])
    checks = server.move_checks.get(request.unique, {})
    try:
        moved, other = volume.tree.rename(
            moves.Move(parent, old[1], new_parent, new[1], flags, checks), request
        )
    except errors.WouldBlock:
        server.move_checks[request.unique] = checks
        raise
    if other is not None:
        server.track_removal(volume, other, new)
    server.track_rename(volume, old, new, moved, other if flags & moves.EXCHANGE else None)
    # Cached misses move with their directory, to paths that may be denied.
    if carried := {volume.kernel_ino(number) for check in checks.values() for number in check.visited}:
        server.invalidate_misses_later(carried.__contains__)
    return b""


def open_file(server: Server, request: Request) -> bytes:
    # If the handle exists, a dead worker opened the file, and only the reply is missing.
    if request.id not in server.handles.open:
        server.handles.check_limit()
        volume, number = server.locate(request.ino)
        flags, fuse_flags = wire.OPEN_IN.unpack_from(request.body)
        kernel_flags_it = server.init_offer and server.init_offer.flags_privilege_drops
        unprivileged = bool(fuse_flags & wire.OPEN_DROPS_PRIVILEGES if kernel_flags_it else request.uid)
        if unprivileged and flags & os.O_TRUNC and volume.tree.drop_privileges(number, request):
            server.device.expire_attributes(request.ino)
        volume.tree.open(number, flags, request)
    return open_handle(server, request, request.ino)


def read(server: Server, request: Request) -> bytes:
    volume, number = server.locate(request.ino)
    handle, offset, size, _ = wire.IO_IN.unpack_from(request.body)
    return volume.tree.read(number, offset, size, _caller(server, request, handle))


def write(server: Server, request: Request) -> bytes:
    volume, number = server.locate(request.ino)
    handle, offset, _, flags = wire.IO_IN.unpack_from(request.body)
    caller = _caller(server, request, handle)
    if flags & wire.WRITE_FROM_CACHE:
        for listener in server.mapped_write_listeners:
            listener((request.ino, offset))
    try:
        if flags & wire.WRITE_DROPS_PRIVILEGES and volume.tree.drop_privileges(number, caller):
            server.device.expire_attributes(request.ino)
        return wire.SIZE.pack(volume.tree.write(number, offset, request.data, caller))
    except errors.DriveError:
        server.invalidate_pages_later(volume, request.ino)
        raise


def release(server: Server, request: Request) -> bytes:
    was_open = server.handles.close(wire.NUMBER.unpack_from(request.body)[0])
    if was_open and request.opcode == wire.RELEASE and (located := server.locate_if_current(request.ino)):
        located[0].tree.release(located[1])
    return b""


def fsync(server: Server, request: Request) -> bytes:
    synced = server.locate(request.ino)[0].tree
    if pending := synced.fsync():
        raise SyncPending(pending, on_store=synced.syncs_to_store)
    return b""


def open_directory(server: Server, request: Request) -> bytes:
    if request.id not in server.handles.open:
        server.handles.check_limit()
        volume, number = server.locate(request.ino)
        volume.tree.opendir(number, request)
    return wire.OPEN_OUT.pack(server.handles.add(request, request.ino, directory=True), 0)


def list_directory(server: Server, request: Request) -> bytes:
    _, start, bytes_left, _ = wire.IO_IN.unpack_from(request.body)
    parts: list[bytes] = []
    try:
        for name, ino, inode, cookie in _listing(server, request, start):
            seconds = server.cache_seconds(ino, request.ino)
            part = replies.directory_entry(name, ino, server.with_root_owner(ino, inode), cookie, seconds)
            if (bytes_left := bytes_left - len(part)) < 0:
                break
            parts.append(part)
            if name not in (b".", b".."):
                server.track_lookup(ino, inode, request.ino, name)
    except (errors.WouldBlock, errors.DriveError):
        if not parts:  # otherwise the kernel takes these, and asks for the rest
            raise
    return b"".join(parts)


def statfs(server: Server, request: Request) -> bytes:
    return replies.space(server.volumes[request.ino >> volumes.SLOT_SHIFT].tree.space())


def getxattr(server: Server, request: Request) -> bytes:
    name = arguments.name(request, wire.SIZE.size)
    if name == b"user.":
        raise errors.Refused(errno.EINVAL, "that names no attribute")
    if not name.startswith(b"user."):
        code = errno.ENODATA if name.startswith(_NEVER_STORED) else errno.ENOTSUP
        raise errors.Refused(code, "a Drive keeps only user.* attributes")
    volume, number = server.locate(request.ino)
    return replies.xattr_value(
        volume.tree.getxattr(number, name, request), *wire.SIZE.unpack_from(request.body)
    )


def listxattr(server: Server, request: Request) -> bytes:
    volume, number = server.locate(request.ino)
    names = b"".join(name + b"\0" for name in volume.tree.listxattr(number, request))
    return replies.xattr_value(names, *wire.SIZE.unpack_from(request.body))


def setxattr(server: Server, request: Request) -> bytes:
    volume, number = server.locate(request.ino)
    volume.tree.setxattr(number, *arguments.xattr(request), request)
    return b""


def _caller(server: Server, request: Request, handle: int) -> tree.Caller | None:
    """A write from a shared mapping has no process, so it is attributed to whoever opened the file."""
    return request if request.pid else server.handles.open.get(handle)


def _listing(server: Server, request: Request, cookie: int) -> Iterator[tuple[bytes, int, rows.Inode, int]]:
    volume, number = server.locate(request.ino)
    directory = volume.tree.directory(number, request)
    offset, end = replies.read_cookie(cookie) if cookie else (0, directory.next_offset)
    for position, name, dot in ((1, b".", number), (2, b"..", directory.parent)):
        if position > offset:
            yield name, volume.kernel_ino(dot), directory, replies.cookie(position, end)
    for entry in volume.tree.entries(number, offset, end):
        yield entry.name, volume.kernel_ino(entry.inode.ino), entry.inode, replies.cookie(entry.offset, end)


BY_OPCODE: dict[int, Handler] = {
    wire.INIT: init,
    wire.LOOKUP: lookup,
    wire.FORGET: forget,
    wire.BATCH_FORGET: forget,
    wire.GETATTR: get_attributes,
    wire.SETATTR: set_attributes,
    wire.READLINK: readlink,
    wire.SYMLINK: make,
    wire.MKNOD: make,
    wire.MKDIR: make,
    wire.CREATE: create,
    wire.LINK: link,
    wire.UNLINK: remove,
    wire.RMDIR: remove,
    wire.RENAME: rename,
    wire.RENAME2: rename,
    wire.OPEN: open_file,
    wire.READ: read,
    wire.WRITE: write,
    wire.RELEASE: release,
    wire.RELEASEDIR: release,
    wire.FSYNC: fsync,
    wire.FSYNCDIR: fsync,
    wire.OPENDIR: open_directory,
    wire.READDIRPLUS: list_directory,
    wire.STATFS: statfs,
    wire.GETXATTR: getxattr,
    wire.LISTXATTR: listxattr,
    wire.SETXATTR: setxattr,
    wire.REMOVEXATTR: setxattr,
}
