"""Handlers for a resent request whose change a dead worker had already made. They only rebuild the reply.

The kernel has kept the directories locked, so the names still lead to what that change left there. The worker
may have died before it audited the change, so the change is audited again. A write, a truncation and a change
of attributes need no handler here: each says exactly what the result must be, and is simply made again.
"""

from msgspec.structs import replace

from sandgate_agent.fuse import arguments, handlers
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import wire
from sandgate_agent.fuse.transport.wire import Request
from sandgate_agent.vfs import drive_tree, moves


def make(server: Server, request: Request) -> bytes:
    name, mode, _, target = arguments.make(request)
    entry = _existing_entry(server, request, name)
    if entry is None:
        return handlers.make(server, request)
    _audit(server, request, drive_tree.make_operation(mode), (request.ino, name), target or None)
    return entry


def create(server: Server, request: Request) -> bytes:
    return handlers.append_handle(server, request, make(server, request))


def link(server: Server, request: Request) -> bytes:
    ino, name = arguments.link(request)
    entry = _existing_entry(server, request, name)
    if entry is None:
        return handlers.link(server, request)
    _audit(server, request, "link", (ino, None), (request.ino, name))
    return entry


def remove(server: Server, request: Request) -> bytes:
    operation = "rmdir" if request.opcode == wire.RMDIR else "unlink"
    _audit(server, request, operation, (request.ino, arguments.name(request)))
    return b""


def rename(server: Server, request: Request) -> bytes:
    old, new, flags = arguments.rename(request)
    volume, parent, new_parent = server.locate_both(old[0], new[0])
    moved = volume.tree.resolve(new_parent, new[1])
    swapped = volume.tree.resolve(parent, old[1]) if flags & moves.EXCHANGE else None
    _audit(server, request, "rename", old, new)
    if swapped is not None:
        _audit(server, request, "rename", new, old)
        server.cache.remove_name(volume.kernel_ino(swapped), *new)
    if moved is not None:
        server.track_rename(volume, old, new, moved, swapped)
    server.invalidate_misses_later(volume.owns)  # the dead worker alone knew which ones moved
    return b""


def setxattr(server: Server, request: Request) -> bytes:
    _audit(
        server, request, "setxattr" if request.opcode == wire.SETXATTR else "removexattr", (request.ino, None)
    )
    return b""


def _existing_entry(server: Server, request: Request, name: bytes) -> bytes | None:
    """The entry reply for a name, or None if the file API has removed it since."""
    volume, parent = server.locate(request.ino)
    inode = volume.tree.lookup(parent, name, request)
    return server.entry_reply(volume.kernel_ino(inode.ino), inode, request.ino, name) if inode else None


def _audit(
    server: Server,
    request: Request,
    operation: str,
    source: tuple[int, bytes | None],
    target: tuple[int, bytes] | bytes | None = None,
) -> None:
    volume, number = server.locate(source[0])
    if isinstance(tree := volume.tree, drive_tree.DriveTree):
        location = tree.location(number, source[1])
        if isinstance(target, tuple):
            destination = tree.location(volume.tree_number(target[0]), target[1])
            location, target = replace(location, verdict=destination.verdict), destination.path
        tree.audit_change(operation, location, request, target)


BY_OPCODE: dict[int, handlers.Handler] = {
    wire.SYMLINK: make,
    wire.MKNOD: make,
    wire.MKDIR: make,
    wire.CREATE: create,
    wire.LINK: link,
    wire.UNLINK: remove,
    wire.RMDIR: remove,
    wire.RENAME: rename,
    wire.RENAME2: rename,
    wire.SETXATTR: setxattr,
    wire.REMOVEXATTR: setxattr,
}
