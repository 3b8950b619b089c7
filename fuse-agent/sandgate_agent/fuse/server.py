"""What the handlers of one connection share: its volumes, and what the kernel holds of them."""

import errno
import functools
import logging
import stat
from collections.abc import Callable

from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.fuse import replies
from sandgate_agent.fuse import volume as volumes
from sandgate_agent.fuse.cache import handles, inode_table, kernel_cache
from sandgate_agent.fuse.transport import device, wire
from sandgate_agent.fuse.transport import runtime as runtimes
from sandgate_agent.protocol import resume_log
from sandgate_agent.vfs import moves

logger = logging.getLogger(__name__)


class Server:
    def __init__(self, runtime: runtimes.Runtime, notebook: resume_log.Notebook) -> None:
        self.runtime = runtime
        self.notebook = notebook
        self.device = device.Device(runtime)
        self.terms: wire.Terms | None = None
        self.volumes: list[volumes.Volume] = []  # by slot
        self.cache = kernel_cache.Cache(notebook.note)
        self.cache.inodes[wire.ROOT] = inode_table.Known(lookups=1, directory=True)
        self.handles = handles.Handles(notebook.note)
        self.surveys: dict[int, dict[int, moves.Survey]] = {}  # of the renames that wait, by request
        self.requests = 0
        self.stir: Callable[[], None] = lambda: None  # called when the status may have changed
        self._reverting: set[int] = set()

    def locate(self, ino: int) -> tuple[volumes.Volume, int]:
        volume = self.volumes[ino >> volumes.SLOT_SHIFT]
        return volume, volume.number(ino)

    def locate_if_current(self, ino: int) -> tuple[volumes.Volume, int] | None:
        try:
            return self.locate(ino)
        except errors.Refused:
            return None

    def locate_both(self, ino: int, other: int) -> tuple[volumes.Volume, int, int]:
        volume, number = self.locate(ino)
        if not volume.owns(other):
            raise errors.Refused(errno.EXDEV, "they are in different volumes")
        return volume, number, volume.number(other)

    def entry(self, ino: int, inode: rows.Inode, parent: int, name: bytes) -> bytes:
        """The reply that gives the kernel a reference to the inode."""
        self.found(ino, inode, parent, name)
        return replies.entry(ino, self.shown(ino, inode))

    def found(self, ino: int, inode: rows.Inode, parent: int, name: bytes) -> None:
        directory = stat.S_ISDIR(inode.mode)
        self.cache.found(ino, parent, name, directory=directory, linked=inode.nlink > 1 and not directory)

    def shown(self, ino: int, inode: rows.Inode) -> rows.Inode:
        volume = self.volumes[ino >> volumes.SLOT_SHIFT]
        return replace(inode, uid=volume.uid, gid=volume.gid) if ino == volume.top else inode

    def removed(self, volume: volumes.Volume, number: int, name: kernel_cache.Name) -> None:
        if volume.ino(number) in self.cache.inodes:
            self.cache.unnamed(volume.ino(number), *name)
        else:  # the file API put it there a moment ago, so no `forget` will come for it
            volume.tree.forget(number)

    def renamed(
        self,
        volume: volumes.Volume,
        old: kernel_cache.Name,
        new: kernel_cache.Name,
        moved: int,
        swapped: int | None,
    ) -> None:
        self.cache.doubts.renamed(old, new)
        self.cache.unnamed(volume.ino(moved), *old)
        if swapped is not None:
            self.cache.named(volume.ino(swapped), *old)
        self.cache.named(volume.ino(moved), *new)

    async def dispel_doubts(self) -> None:
        """Returns once the kernel has dropped every name that is doubted now."""
        doubts = self.cache.doubts
        turn = doubts.turn()
        while due := doubts.due(turn):
            await self.device.invalidate(names=due)
            doubts.clear(due)

    def drop_misses_later(self, chosen: Callable[[int], bool]) -> None:
        """For a handler: the kernel holds its locks until the reply."""
        if self.cache.doubt_misses(chosen):
            self.runtime.spawn(self._drop_misses)

    def revert_later(self, volume: volumes.Volume, ino: int) -> None:
        """If a refused write came from a shared mapping, the kernel's page still shows its bytes."""
        if ino not in self._reverting:
            self._reverting.add(ino)
            self.notebook.unsettle(volume.slot)
            self.runtime.spawn(functools.partial(self._revert, volume, ino))

    async def _drop_misses(self) -> None:
        try:
            await self.dispel_doubts()
        except OSError as error:
            logger.warning("Cannot invalidate the kernel's cache: %s", error)

    async def _revert(self, volume: volumes.Volume, ino: int) -> None:
        self._reverting.discard(ino)
        try:
            await self.device.invalidate(inodes=[ino])
        except OSError as error:
            logger.warning("Cannot invalidate the kernel's cache: %s", error)
        else:
            self.notebook.settle(volume.slot)
