"""What the handlers of one connection share: its volumes, and what the kernel holds of them."""

import errno
import functools
import logging
import stat
from collections.abc import Callable, Mapping

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.fuse import replies
from sandgate_agent.fuse import volume as volumes
from sandgate_agent.fuse.cache import cached_writes, handles, inode_table, kernel_cache
from sandgate_agent.fuse.transport import device, event_loop, wire
from sandgate_agent.protocol.resume_log import ResumeLog
from sandgate_agent.vfs import moves, root_owner

logger = logging.getLogger(__name__)


class Server:
    """The state of one FUSE connection. Every handler takes it as its first argument."""

    def __init__(self, loop: event_loop.EventLoop, resume_log: ResumeLog) -> None:
        self.loop = loop
        self.resume_log = resume_log
        self.device = device.Device(loop)
        self.init_offer: wire.InitOffer | None = None
        self.volumes: list[volumes.Volume] = []  # by slot
        self.cache = kernel_cache.KernelCache(resume_log.append)
        self.cache.inodes[wire.ROOT] = inode_table.CachedInode(lookups=1, directory=True)
        self.handles = handles.Handles(resume_log.append)
        # The progress of each rename that waits, by its request's id.
        self.move_checks: dict[int, dict[int, moves.SubtreeCheck]] = {}
        self.requests = 0
        # Inodes that a reader's next commit changes. The kernel may not cache them, nor the names in them.
        self.unsettled: set[int] = set()
        # Requests that have been read and cannot be answered yet, by their ids.
        self.waiting: dict[int, wire.Request] = {}
        # Each is given the inode and the offset of every write from a shared mapping.
        self.mapped_write_listeners: list[Callable[[tuple[int, int]], None]] = []
        # Whether the runtime may map the mount's owners into a user namespace. Set it before INIT.
        self.allows_idmap = False
        # Whether the kernel gathers writes: see `write_cache`. Set it before INIT.
        self.caches_writes = False
        self.cached_writes = cached_writes.CachedWrites()
        self.mount_path: str | None = None  # of the connection's root
        # `StatusFeed` sets this; call it when the status may have changed.
        self.status_changed: Callable[[], None] = lambda: None
        self.status_is_urgent: Callable[[], None] = lambda: None
        # By the id of one of the worker's own threads, the handlers that answer its calls: see `stand_ins`.
        self.stand_ins: dict[int, Mapping[int, Callable[[Server, wire.Request], bytes]]] = {}
        self._pages_due: set[int] = set()

    def locate(self, ino: int) -> tuple[volumes.Volume, int]:
        """The volume of one of the kernel's inodes, and the tree's number for it."""
        volume = self.volumes[ino >> volumes.SLOT_SHIFT]
        return volume, volume.tree_number(ino)

    def locate_if_current(self, ino: int) -> tuple[volumes.Volume, int] | None:
        try:
            return self.locate(ino)
        except errors.Refused:
            return None

    def locate_both(self, ino: int, other: int) -> tuple[volumes.Volume, int, int]:
        volume, number = self.locate(ino)
        if not volume.owns(other):
            raise errors.Refused(errno.EXDEV, "they are in different volumes")
        return volume, number, volume.tree_number(other)

    def entry_reply(self, ino: int, inode: rows.Inode, parent: int, name: bytes) -> bytes:
        """The reply that gives the kernel a reference to the inode."""
        self.track_lookup(ino, inode, parent, name)
        return replies.entry(ino, self.with_root_owner(ino, inode), self.cache_seconds(ino, parent))

    def cache_seconds(self, ino: int, parent: int = 0) -> int:
        unsettled = self.unsettled
        return 0 if unsettled and (ino in unsettled or parent in unsettled) else kernel_cache.CACHE_SECONDS

    def track_lookup(self, ino: int, inode: rows.Inode, parent: int, name: bytes) -> None:
        directory = stat.S_ISDIR(inode.mode)
        self.cache.add_lookup(
            ino, parent, name, directory=directory, linked=inode.nlink > 1 and not directory
        )

    def with_root_owner(self, ino: int, inode: rows.Inode) -> rows.Inode:
        volume = self.volumes[ino >> volumes.SLOT_SHIFT]
        return root_owner.shown(inode, volume.uid, volume.gid) if ino == volume.root_ino else inode

    def track_removal(self, volume: volumes.Volume, number: int, name: wire.Name) -> None:
        if volume.kernel_ino(number) in self.cache.inodes:
            self.cache.remove_name(volume.kernel_ino(number), *name)
        else:  # the file API put it there a moment ago, so no `forget` will come for it
            volume.tree.forget(number)

    def track_rename(
        self, volume: volumes.Volume, old: wire.Name, new: wire.Name, moved: int, swapped: int | None
    ) -> None:
        self.cache.stale_names.renamed(old, new)
        self.cache.remove_name(volume.kernel_ino(moved), *old)
        if swapped is not None:
            self.cache.add_name(volume.kernel_ino(swapped), *old)
        self.cache.add_name(volume.kernel_ino(moved), *new)

    async def invalidate_stale_names(self) -> None:
        """Returns once the kernel has dropped every name that is stale now."""
        stale = self.cache.stale_names
        round_number = stale.start_round()
        while due := stale.due(round_number):
            await self.device.invalidate(names=due)
            stale.remove(due)

    def invalidate_misses_later(self, in_directory: Callable[[int], bool]) -> None:
        """A handler cannot invalidate at once, because the kernel holds its locks until the reply."""
        if self.cache.expire_misses(in_directory):
            self.loop.spawn(self._invalidate_misses)

    def invalidate_pages_later(self, volume: volumes.Volume, ino: int) -> None:
        """If a refused write came from a shared mapping, the kernel's page still shows its bytes."""
        if ino not in self._pages_due:
            self._pages_due.add(ino)
            self.resume_log.begin_unseen_change(volume.slot)
            self.loop.spawn(functools.partial(self._invalidate_pages, volume, ino))

    async def _invalidate_misses(self) -> None:
        try:
            await self.invalidate_stale_names()
        except OSError as error:
            logger.warning("Cannot invalidate the kernel's cache: %s", error)

    async def _invalidate_pages(self, volume: volumes.Volume, ino: int) -> None:
        self._pages_due.discard(ino)
        try:
            await self.device.invalidate(inodes=[ino])
        except OSError as error:
            logger.warning("Cannot invalidate the kernel's cache: %s", error)
        else:
            self.resume_log.end_unseen_change(volume.slot)
