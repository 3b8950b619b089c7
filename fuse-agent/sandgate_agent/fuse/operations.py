"""What takes more than one call of the tree, once a request is decoded. Both transports use these."""

import errno
import logging
import stat
from collections.abc import Iterable, Iterator

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.fuse import replies
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import wire
from sandgate_agent.fuse.transport.wire import Request
from sandgate_agent.system import id_maps
from sandgate_agent.vfs import moves, root_owner, tree

_NEVER_STORED = (b"security.", b"system.", b"trusted.")

logger = logging.getLogger(__name__)


def may_cache_miss(server: Server, parent: int, name: bytes) -> bool:
    caches = server.locate(parent)[0].tree.caches_misses and parent not in server.unsettled
    return caches and server.cache.add_miss(parent, name)


def forget(server: Server, forgotten: Iterable[tuple[int, int]]) -> None:
    for ino, lookups in forgotten:
        try:
            if server.cache.forget(ino, lookups) and (located := server.locate_if_current(ino)):
                located[0].tree.forget(located[1])
        except Exception:
            logger.exception("Cannot forget an inode")  # there is no reply to carry it


def get_attributes(server: Server, request: Request) -> rows.Inode:
    volume, number = server.locate(request.ino)
    inode = volume.tree.getattr(number, request)
    if inode.nlink > 1 and not stat.S_ISDIR(inode.mode):
        server.cache.set_hard_linked(request.ino)
    return server.with_root_owner(request.ino, inode)


def set_attributes(
    server: Server, request: Request, changes: tree.Attributes, *, unprivileged: bool
) -> rows.Inode:
    volume, number = server.locate(request.ino)
    if request.ino == volume.root_ino:
        root_owner.complete(changes, volume.tree.getattr(number, request), volume.uid, volume.gid)
    if not changes and request.uid == id_maps.UNKNOWN:
        request.uid = id_maps.user_of(request.pid)  # the tree has to check this one itself
    inode = volume.tree.setattr(number, changes, request, unprivileged=unprivileged)
    if "size" in changes:
        server.cached_writes.resizing.discard(request.ino)
    return server.with_root_owner(request.ino, inode)


def remove(server: Server, request: Request, name: bytes, *, directory: bool) -> None:
    volume, parent = server.locate(request.ino)
    number = volume.tree.remove(parent, name, request, directory=directory)
    server.track_removal(volume, number, (request.ino, name))


def rename(server: Server, request: Request, old: wire.Name, new: wire.Name, flags: int) -> None:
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


def write(server: Server, ino: int, offset: int, data: bytes, caller: tree.Caller | None, flags: int) -> int:
    volume, number = server.locate(ino)
    if flags & wire.WRITE_FROM_CACHE:
        for listener in server.mapped_write_listeners:
            listener((ino, offset))
    from_cache = server.caches_writes and bool(flags & wire.WRITE_FROM_CACHE)
    try:
        if flags & wire.WRITE_DROPS_PRIVILEGES and volume.tree.drop_privileges(number, caller):
            server.device.expire_attributes(ino)
        return volume.tree.write(number, offset, data, caller, from_cache=from_cache)
    except errors.DriveError as error:
        server.invalidate_pages_later(volume, ino)
        if from_cache and error.errno == errno.EDQUOT:  # `close` turns every other error into EIO
            raise errors.Refused(errno.ENOSPC, str(error)) from error
        raise


def release(server: Server, ino: int, handle: int, *, directory: bool) -> None:
    if server.handles.close(handle) and not directory and (located := server.locate_if_current(ino)):
        located[0].tree.release(located[1])


def listing(server: Server, request: Request, cookie: int) -> Iterator[tuple[bytes, int, rows.Inode, int]]:
    """Each name with its inode's number and attributes, and the cookie from which the listing goes on."""
    volume, number = server.locate(request.ino)
    directory = volume.tree.directory(number, request)
    offset, end = replies.read_cookie(cookie) if cookie else (0, directory.next_offset)
    for position, name, dot in ((1, b".", number), (2, b"..", directory.parent)):
        if position > offset:
            yield name, volume.kernel_ino(dot), directory, replies.cookie(position, end)
    for entry in volume.tree.entries(number, offset, end):
        yield entry.name, volume.kernel_ino(entry.inode.ino), entry.inode, replies.cookie(entry.offset, end)


def getxattr(server: Server, request: Request, name: bytes) -> bytes:
    if name == b"user.":
        raise errors.Refused(errno.EINVAL, "that names no attribute")
    if not name.startswith(b"user."):
        code = errno.ENODATA if name.startswith(_NEVER_STORED) else errno.ENOTSUP
        raise errors.Refused(code, "a Drive keeps only user.* attributes")
    volume, number = server.locate(request.ino)
    return volume.tree.getxattr(number, name, request)


def errno_of(error: Exception, opcode: int) -> int:
    """Logs what is not a plain refusal."""
    if not isinstance(error, errors.DriveError):
        logger.error("Request %d failed unexpectedly", opcode, exc_info=error)
        return errno.EIO
    if not isinstance(error, errors.Refused):
        logger.warning("Request %d failed: %s", opcode, error)
    return error.errno
