"""Puts right the kernel's size and mtime of files that changed behind it.

With its write cache on, the kernel ignores what we say of those. So a stand-in truncates each file to the
size that it has, and sets the time that it has.
"""

import contextlib
import errno
import functools
import logging
import math
import os
import stat
import time
from collections.abc import Callable, Sequence

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.fuse import arguments, replies, stand_ins, write_cache
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import wire
from sandgate_agent.fuse.volume import Volume
from sandgate_agent.vfs import drive_tree

# A reader's calls wait no longer, since one of them may hold a lock that the stand-in needs.
_HOLD_SECONDS, _HOLD_SECONDS_EACH = 1.0, 0.002
_HOLD_SECONDS_AFTER_REFUSAL = 5.0

logger = logging.getLogger(__name__)


def hold_back(server: Server, volume: Volume, inos: Sequence[int]) -> None:
    """Call as a reader moves to another commit, and then `refresh`."""
    if (
        server.caches_writes
        and isinstance(tree := volume.tree, drive_tree.DriveTree)
        and not tree.drive.writable
    ):
        until = time.monotonic() + _HOLD_SECONDS + _HOLD_SECONDS_EACH * len(inos)
        server.cached_writes.held_back |= dict.fromkeys(_files(server, inos), until)


async def refresh(server: Server, inos: Sequence[int]) -> None:
    files = (
        _files(server, inos) if server.caches_writes and server.mount_path and server.device.serving else []
    )
    try:
        if files:
            async with server.cached_writes.resizing_turn:
                await _Round(server).run(files)
    finally:
        for ino in inos if server.cached_writes.held_back else ():
            server.cached_writes.held_back.pop(ino, None)


def shrink_soon(server: Server, ino: int) -> None:
    """Call before refusing a cached write. The kernel has counted its bytes, and would append after them."""
    state = server.cached_writes
    if ino in state.mappable:  # wait for its last close, since a mapping past the end would give SIGBUS
        state.mappable[ino] = True
        return
    if ino in state.held_back or not server.mount_path or not (located := server.locate_if_current(ino)):
        return
    slot = located[0].slot
    until = state.held_back[ino] = time.monotonic() + _HOLD_SECONDS_AFTER_REFUSAL
    server.unsettled.add(ino)
    server.device.expire_attributes(ino)
    server.resume_log.begin_unseen_change(slot)

    async def shrink() -> None:
        try:
            async with state.resizing_turn:
                await _Round(server, until).run(_files(server, [ino]))
        except OSError as error:
            logger.warning("Cannot put a file's size right: %s", error)
        else:
            server.resume_log.end_unseen_change(slot)
        finally:
            state.held_back.pop(ino, None)
            server.unsettled.discard(ino)

    server.loop.spawn(shrink)


def _files(server: Server, inos: Sequence[int]) -> list[int]:
    return [ino for ino in inos if (known := server.cache.inodes.get(ino)) and not known.directory]


class _Round:
    """A program may be appending meanwhile. Then the Drive's size lies between the kernel's before a flush
    and after it, and truncating would lose what came last.
    """

    def __init__(self, server: Server, until: float = math.inf) -> None:
        """After `until` programs are no longer held back, and a truncation could cut off what they write."""
        self._server, self._until = server, until
        self._sizes_before: dict[int, int] = {}
        self._stored: rows.Inode | None = None  # of the file that was last looked up
        self._handlers = {
            wire.LOOKUP: self._look_up,
            wire.GETATTR: stand_ins.present_attributes,
            wire.GETXATTR: _no_attribute,
            wire.SETATTR: _set_nothing,
        }

    async def run(self, inos: list[int]) -> None:
        server = self._server
        server.cached_writes.resizing = set(inos)
        try:
            await self._for_each(inos, self._note_size)
            await write_cache.flush(server)
            await self._for_each(inos, self._put_right)
        finally:
            server.cached_writes.resizing = set()
        await stand_ins.leave(server)

    async def _for_each(self, inos: list[int], act: Callable[[int, str], None]) -> None:
        def step(ino: int) -> None:
            with stand_ins.answering(self._server, self._handlers), contextlib.suppress(OSError):
                act(ino, f"{self._server.mount_path}/{stand_ins.OUTSIDE.decode()}/{ino}")

        if inos:
            await self._server.device.run_isolated(functools.partial(step, ino) for ino in inos)

    def _note_size(self, ino: int, path: str) -> None:
        self._sizes_before[ino] = os.lstat(path).st_size

    def _put_right(self, ino: int, path: str) -> None:
        seen, stored = os.lstat(path), self._stored
        assert stored is not None
        is_wrong = seen.st_size < stored.size or stored.size < min(
            self._sizes_before.get(ino, 0), seen.st_size
        )
        if time.monotonic() + _HOLD_SECONDS > self._until:
            return
        if is_wrong:
            os.truncate(path, stored.size)
        if is_wrong or (seen.st_mtime_ns != stored.mtime_ns and ino not in self._server.handles.writers):
            os.utime(path, ns=(stored.atime_ns, stored.mtime_ns))

    def _look_up(self, server: Server, request: wire.Request) -> bytes:
        name = arguments.name(request)
        if name == stand_ins.OUTSIDE:
            return stand_ins.made_up_entry(stand_ins.OUTSIDE_INO, is_directory=True)
        volume, number = server.locate(ino := int(name))
        if ino in server.cache.inodes and volume.tree.is_visible(number):
            inode = self._stored = volume.tree.getattr(number, None)
            if inode.nlink and stat.S_ISREG(inode.mode):
                server.cache.add_reference(ino)
                return replies.passing_entry(ino, inode, server.cache_seconds(ino))
        raise errors.Refused(errno.ENOENT, "it needs nothing")


def _no_attribute(server: Server, request: wire.Request) -> bytes:
    raise errors.Refused(errno.ENODATA, "no such attribute")


def _set_nothing(server: Server, request: wire.Request) -> bytes:
    volume, number = server.locate(request.ino)
    size = arguments.attribute_changes(request)[0].get("size")
    if size is not None and (
        request.ino not in server.cached_writes.resizing or size != volume.tree.getattr(number, None).size
    ):
        raise errors.Refused(errno.EAGAIN, "a program has given it a size since")
    return stand_ins.present_attributes(server, request)
