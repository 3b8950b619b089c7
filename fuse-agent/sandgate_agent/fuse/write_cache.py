"""What it takes to let the kernel gather writes.

A `write` then returns without asking us. But first the kernel asks whether the file has capabilities to
lose, and if so removes them. For a file that may no longer be written we say that it has, and refuse that.
"""

import contextlib
import functools
import os
import time

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.fuse import mapped_writes, stand_ins
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import wire
from sandgate_agent.system import syscalls
from sandgate_agent.vfs import drive_tree
from sandgate_agent.vfs import tree as trees

FLUSH_SECONDS = 0.5

CAPABILITIES = b"security.capability"
_POLL_SECONDS = 0.005
_MOST_REFUSALS = 8


def precedes_write(server: Server, ino: int, attribute: bytes) -> bool:
    return attribute == CAPABILITIES and ino in server.handles.writers


def must_stop_writes(server: Server, ino: int, attribute: bytes) -> bool:
    if not precedes_write(server, ino, attribute):
        return False
    volume, number = server.locate(ino)
    return (
        not volume.tree.may_write(number) or len(server.cached_writes.refusals.get(ino, ())) >= _MOST_REFUSALS
    )


def note_refusal(server: Server, ino: int, code: int) -> None:
    if len(codes := server.cached_writes.refusals.setdefault(ino, [])) < _MOST_REFUSALS:
        codes.append(code)


def report_refusals(server: Server, ino: int) -> None:
    """Fail one `write`, or a program that never syncs or closes would go on for ever."""
    if codes := server.cached_writes.refusals.pop(ino, None):
        raise errors.Refused(codes[-1], "its earlier writes were refused")


def take_time(server: Server, request: wire.Request, changes: trees.Attributes) -> rows.Inode | None:
    """The kernel keeps a file's times, and sends them after a write, a rename or a removal.

    None for what may be a program's own call.
    """
    if changes.keys() != {"mtime_ns"} or not wire.SETATTR_IN.unpack_from(request.body)[0] & wire.SET_CTIME:
        return None
    volume, number = server.locate(request.ino)
    tree = volume.tree
    if not isinstance(tree, drive_tree.DriveTree):
        return None
    inode, is_open = tree.drive.getattr(number), request.ino in server.handles.writers
    if inode.mtime_ns == changes["mtime_ns"] and tree.may_write(number):
        return inode
    if not is_open:
        return None
    may_write = tree.may_write(number) or number in tree.late_writers
    return tree.drive.setattr(number, mtime_ns=changes["mtime_ns"]) if may_write else inode


def hold_back(server: Server, ino: int) -> None:
    """Keep a program from reading a file's new content with its old size."""
    if time.monotonic() < server.cached_writes.held_back.get(ino, 0):
        raise errors.WouldBlock("its size is being put right", functools.partial(time.sleep, _POLL_SECONDS))


async def flush(server: Server) -> None:
    """Returns once what has been written so far is in the journals. The kernel keeps its pages."""
    if await _write_out(server):
        await mapped_writes.drain(server)


async def keep_flushing(server: Server) -> None:
    """The kernel by itself would wait for half a minute."""
    while True:
        await server.loop.sleep(FLUSH_SECONDS)
        await _write_out(server)


async def _write_out(server: Server) -> bool:
    # Closing a file writes it out, so only an open one can have anything.
    if not (server.caches_writes and server.device.serving and server.handles.writers and server.mount_path):
        return False
    await server.device.run_isolated([functools.partial(_sync, server, server.mount_path)])
    return True


def _sync(server: Server, mount: str) -> None:
    handlers = {wire.OPENDIR: _open_nothing, wire.GETATTR: stand_ins.present_attributes}
    # A write that failed is reported to the program that made it.
    with stand_ins.answering(server, handlers), contextlib.suppress(OSError):
        root = os.open(mount, os.O_RDONLY | os.O_DIRECTORY)
        try:
            syscalls.sync_file_system(root)
        finally:
            os.close(root)


def _open_nothing(server: Server, request: wire.Request) -> bytes:
    return wire.OPEN_OUT.pack(0, 0)
