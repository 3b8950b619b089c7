"""One function for each kind of request. It finds the volume, asks its tree, and returns the reply's body.

A handler that raises `WouldBlock` has changed nothing, and is run again after the wait.
"""

import errno
import os
from collections.abc import Callable

from msgspec.structs import astuple

from sandgate_agent.drive.base import errors
from sandgate_agent.fuse import arguments, operations, replies, resizing, write_cache
from sandgate_agent.fuse import volume as volumes
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import wire
from sandgate_agent.fuse.transport.wire import Request
from sandgate_agent.protocol import resume_entries
from sandgate_agent.vfs import tree

Handler = Callable[[Server, Request], bytes | None]  # None if it takes no reply, or has had one


class SyncPending(errors.WouldBlock):
    """An fsync's wait. Unlike other waits, it ends in a reply, and the handler is not run again."""

    def __init__(self, pending: errors.WouldBlock, *, on_store: bool) -> None:
        super().__init__(str(pending), pending.wait)
        self.on_store = on_store


def init(server: Server, request: Request) -> bytes:
    server.init_offer = wire.InitOffer.parse(request)
    server.resume_log.append(init_entry(server.init_offer))
    return server.init_offer.reply(idmap=server.allows_idmap, write_cache=server.caches_writes)


def init_entry(offer: wire.InitOffer) -> resume_entries.KernelInit:
    return resume_entries.KernelInit(resume_entries.SavedInitOffer(*astuple(offer)))


def lookup(server: Server, request: Request) -> bytes:
    volume, parent = server.locate(request.ino)
    name = arguments.name(request)
    if inode := volume.tree.lookup(parent, name, request):
        return server.entry_reply(volume.kernel_ino(inode.ino), inode, request.ino, name)
    return replies.CACHED_MISS if operations.may_cache_miss(server, request.ino, name) else replies.MISS


def forget(server: Server, request: Request) -> None:
    if request.opcode == wire.FORGET:
        forgotten = [(request.ino, wire.NUMBER.unpack_from(request.body)[0])]
    else:
        forgotten = list(wire.FORGET_ONE.iter_unpack(request.body[wire.SIZE.size :]))
    operations.forget(server, forgotten)


def get_attributes(server: Server, request: Request) -> bytes:
    if server.cached_writes.held_back:
        write_cache.hold_back(server, request.ino)
    inode = operations.get_attributes(server, request)
    return replies.attributes(request.ino, inode, server.cache_seconds(request.ino))


def set_attributes(server: Server, request: Request) -> bytes:
    changes, unprivileged = arguments.attribute_changes(request)
    if server.caches_writes and (inode := write_cache.take_time(server, request, changes)):
        return replies.attributes(request.ino, inode)
    return replies.attributes(
        request.ino, operations.set_attributes(server, request, changes, unprivileged=unprivileged)
    )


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
    flags = wire.OPEN_IN.unpack_from(request.body)[0]
    writing = bool(flags & os.O_ACCMODE)
    if server.caches_writes and flags & (os.O_ACCMODE | os.O_APPEND) == os.O_RDWR:
        server.cached_writes.mappable.setdefault(ino, False)
    handle = server.handles.add(request, ino, writing=writing)
    return replies.opened(handle, writing=writing, keep_cache=ino not in server.unsettled)


def link(server: Server, request: Request) -> bytes:
    ino, name = arguments.link(request)
    volume, number, parent = server.locate_both(ino, request.ino)
    return server.entry_reply(ino, volume.tree.link(number, parent, name, request), request.ino, name)


def remove(server: Server, request: Request) -> bytes:
    operations.remove(server, request, arguments.name(request), directory=request.opcode == wire.RMDIR)
    return b""


def rename(server: Server, request: Request) -> bytes:
    operations.rename(server, request, *arguments.rename(request))
    return b""


def open_file(server: Server, request: Request) -> bytes:
    # If the handle exists, a dead worker opened the file, and only the reply is missing.
    if request.id not in server.handles.open:
        server.handles.check_limit()
        volume, number = server.locate(request.ino)
        flags, fuse_flags = wire.OPEN_IN.unpack_from(request.body)
        if server.cached_writes.held_back and not flags & os.O_TRUNC:
            write_cache.hold_back(server, request.ino)
        kernel_flags_it = server.init_offer and server.init_offer.flags_privilege_drops
        unprivileged = bool(fuse_flags & wire.OPEN_DROPS_PRIVILEGES if kernel_flags_it else request.uid)
        if unprivileged and flags & os.O_TRUNC and volume.tree.drop_privileges(number, request):
            server.device.expire_attributes(request.ino)
        volume.tree.open(number, flags, request)
        if flags & os.O_TRUNC:
            server.cached_writes.resizing.discard(request.ino)
    return open_handle(server, request, request.ino)


def read(server: Server, request: Request) -> bytes:
    volume, number = server.locate(request.ino)
    handle, offset, size, _ = wire.IO_IN.unpack_from(request.body)
    return volume.tree.read(number, offset, size, _caller(server, request, handle))


def write(server: Server, request: Request) -> bytes:
    handle, offset, _, flags = wire.IO_IN.unpack_from(request.body)
    caller = _caller(server, request, handle)
    try:
        written = operations.write(server, request.ino, offset, request.data, caller, flags)
    except errors.DriveError as error:
        if server.caches_writes and flags & wire.WRITE_FROM_CACHE:
            write_cache.note_refusal(server, request.ino, error.errno)
            resizing.shrink_soon(server, request.ino)
        raise
    server.cached_writes.refusals.pop(request.ino, None)
    return wire.SIZE.pack(written)


def fallocate(server: Server, request: Request) -> bytes:
    volume, number = server.locate(request.ino)
    offset, length, mode = wire.FALLOCATE_IN.unpack_from(request.body)
    if request.uid and volume.tree.drop_privileges(number, request):
        server.device.expire_attributes(request.ino)
    volume.tree.fallocate(number, mode, offset, length, request)
    return b""


def seek(server: Server, request: Request) -> bytes:
    volume, number = server.locate(request.ino)
    offset, whence = wire.LSEEK_IN.unpack_from(request.body)
    to_data = whence == os.SEEK_DATA
    # The kernel does not write out its dirty pages first, so what looks like a hole may have data.
    if request.ino in server.handles.writers:
        return wire.NUMBER.pack(
            tree.seek_without_holes(volume.tree.getattr(number, request), offset, to_data=to_data)
        )
    return wire.NUMBER.pack(volume.tree.seek(number, offset, request, to_data=to_data))


def release(server: Server, request: Request) -> bytes:
    (handle,) = wire.NUMBER.unpack_from(request.body)
    operations.release(server, request.ino, handle, directory=request.opcode == wire.RELEASEDIR)
    if server.caches_writes and request.ino not in server.handles.writers:
        server.cached_writes.refusals.pop(request.ino, None)
        if server.cached_writes.mappable.pop(request.ino, False):
            resizing.shrink_soon(server, request.ino)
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
        for name, ino, inode, cookie in operations.listing(server, request, start):
            dirent = replies.dirent(name, ino, inode, cookie)
            if (bytes_left := bytes_left - len(replies.MISS) - len(dirent)) < 0:
                break
            # The kernel ignores the entries of these two.
            entry = (
                replies.MISS if name in (b".", b"..") else server.entry_reply(ino, inode, request.ino, name)
            )
            parts += entry, dirent
    except (errors.WouldBlock, errors.DriveError):
        if not parts:  # otherwise the kernel takes these, and asks for the rest
            raise
    return b"".join(parts)


def statfs(server: Server, request: Request) -> bytes:
    return replies.space(server.volumes[request.ino >> volumes.SLOT_SHIFT].tree.space())


def getxattr(server: Server, request: Request) -> bytes | None:
    name, (size,) = arguments.name(request, wire.SIZE.size), wire.SIZE.unpack_from(request.body)
    if server.caches_writes and not size and write_cache.must_stop_writes(server, request.ino, name):
        return wire.SIZE.pack(1)
    if name == write_cache.CAPABILITIES:  # asked before each write and chown, so it is spared the exception
        server.device.reply(request.unique, b"", errno.ENODATA)
        return None
    return replies.xattr_value(operations.getxattr(server, request, name), size)


def listxattr(server: Server, request: Request) -> bytes:
    volume, number = server.locate(request.ino)
    names = b"".join(name + b"\0" for name in volume.tree.listxattr(number, request))
    return replies.xattr_value(names, *wire.SIZE.unpack_from(request.body))


def setxattr(server: Server, request: Request) -> bytes:
    volume, number = server.locate(request.ino)
    name, value, flags = arguments.xattr(request)
    if server.caches_writes and value is None and write_cache.precedes_write(server, request.ino, name):
        volume.tree.open(number, os.O_WRONLY, request)
        write_cache.report_refusals(server, request.ino)
    else:
        volume.tree.setxattr(number, name, value, flags, request)
    return b""


def _caller(server: Server, request: Request, handle: int) -> tree.Caller | None:
    """A write from a shared mapping has no process, so it is attributed to whoever opened the file."""
    return request if request.pid else server.handles.open.get(handle)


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
    wire.FALLOCATE: fallocate,
    wire.LSEEK: seek,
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
