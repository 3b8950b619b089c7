"""Keeps a volume's guard and the kernel's cache right while a request of the file API changes the Drive.

The guard learns of a change before any other request can run. The kernel learns of it before the file API's
request is answered.
"""

import stat
from collections.abc import Iterable

from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi import paths
from sandgate_agent.fileapi.executor import change_listener
from sandgate_agent.fuse import invalidator, resizing, watch_events, write_cache
from sandgate_agent.fuse import volume as volumes
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import wire
from sandgate_agent.vfs import drive_tree, root_owner


class MountListener(change_listener.ChangeListener):
    """Collects what one request makes stale, and invalidates it in `invalidate_stale`."""

    def __init__(
        self, server: Server, volume: volumes.Volume, tree: drive_tree.DriveTree, events: watch_events.Events
    ) -> None:
        self.tree, self._events, self._changed = tree, events, watch_events.Changed()
        self._server, self._cache, self._volume = server, server.cache, volume
        self._invalidator = invalidator.Invalidator(server, volume)
        self._root = tree.guard.root()  # `is_pinned` keeps this from changing
        self._stale_inodes: set[int] = set()
        self._has_stale_names = self._needs_recheck = self._changing = False

    @property
    def is_current(self) -> bool:
        """False once the volume has been given another tree."""
        return self._volume.tree is self.tree

    def owner_of(self, directory: rows.Inode) -> tuple[int, int]:
        if directory.ino in (rows.ROOT, self._root):
            directory = root_owner.shown(directory, self._volume.uid, self._volume.gid)
        return directory.uid, directory.gid

    def is_pinned(self, path: paths.Path) -> bool:
        return paths.within(self.tree.scope, path)

    def before_unlink(self, path: paths.Path, inode: rows.Inode) -> None:
        if self._cached_ino(inode.ino):
            self.tree.hold_if_last_name(inode, self.tree.sandbox_path(path))

    def name_changed(self, parent: int, path: paths.Path, *inodes: rows.Inode | None) -> None:
        changed = [inode for inode in inodes if inode]
        self.tree.api_changed_name(parent, path, [inode.ino for inode in changed])
        if directory := self._cached_ino(parent):
            self._add_stale_names((directory, path[-1]))
            self._stale_inodes.add(directory)
            self._changed.names.setdefault((directory, path[-1]), None)
        for inode in changed:
            if (ino := self._cached_ino(inode.ino)) and (known := self._cache.inodes.get(ino)):
                self._stale_inodes.add(ino)
                # A file has the access of its strictest name, so one name can hide the others.
                if self.tree.guard.restricts and not stat.S_ISDIR(inode.mode):
                    self._add_stale_names(*known.names())
                if directory and (directory, path[-1]) in known.names():
                    self._cache.remove_name(ino, directory, path[-1])
            if directory and self._changed.names[directory, path[-1]] is None:
                self._changed.names[directory, path[-1]] = (
                    self._volume.kernel_ino(inode.ino),
                    stat.S_ISDIR(inode.mode),
                )

    def directory_moved(self, path: paths.Path) -> None:
        self.tree.api_moved_directory(path)
        self._needs_recheck |= self.tree.guard.restricts

    def attributes_changed(self, inode: rows.Inode) -> None:
        self._changed.inodes.add(self._volume.kernel_ino(inode.ino))
        if ino := self._cached_ino(inode.ino):
            self._stale_inodes.add(ino)

    def before_change(self) -> None:
        """If the worker dies before `invalidate_stale` ends, the next must know that the cache is stale."""
        if not self._changing:
            self._changing = True
            self._server.resume_log.begin_unseen_change(self._volume.slot)

    async def before_reading(self) -> None:
        await write_cache.flush(self._server)

    async def before_move(self) -> None:
        """Flush shared mappings first, because their writes were made under the rules of the old path."""
        if self.tree.guard.restricts:
            await self._invalidator.flush_mappings()

    async def before_replacement(self) -> None:
        """What was stored through a mapping was written before, so it is undone or merged with."""
        await self._invalidator.flush_mappings()
        self.before_change()

    def hold_removed(self, removed: Iterable[tuple[rows.Inode, paths.Path]]) -> None:
        for inode, path in removed if self.is_current else ():
            if self._cached_ino(inode.ino):
                self.tree.hold_removed(inode.ino, self.tree.sandbox_path(path))

    async def end_replacement(self) -> None:
        """Show the commit that was published, and drop what the kernel has cached of the one before."""
        changes = self.tree.end_replacement()
        if changes is None or not self.is_current:
            return
        self._changed = watch_events.Changed.of_commit(self._server, self._volume, changes, self._root)
        # Queued as well, so that a rename which was waiting cannot carry a stale name off.
        self._add_stale_names(
            *((ino, name) for parent, name in changes.names if (ino := self._cached_ino(parent)))
        )
        await self._invalidator.catch_up(self.tree, changes, self._root)

    async def invalidate_stale(self) -> None:
        """Returns once the kernel holds nothing that this request has made wrong."""
        if self._has_stale_names:
            self._has_stale_names = False
            await self._server.invalidate_stale_names()
        inodes, self._stale_inodes = self._stale_inodes, set()
        await self._server.device.invalidate(inodes=inodes)
        await resizing.refresh(self._server, sorted(inodes & self._changed.inodes))
        if self._needs_recheck:
            self._needs_recheck = False
            await self._invalidator.recheck()
            if self._server.caches_writes:
                await self._invalidator.flush_mappings()
        if self._changing:
            self._changing = False
            self._server.resume_log.end_unseen_change(self._volume.slot)
        self._events.raise_soon(self._volume, self._changed)
        self._changed = watch_events.Changed()
        self._server.resume_log.compact_if_due()
        self._server.status_changed()

    def _add_stale_names(self, *names: wire.Name) -> None:
        self._has_stale_names = True
        for name in names:
            self._cache.stale_names.add(name)

    def _cached_ino(self, number: int) -> int | None:
        """The kernel's number for an inode that it holds."""
        if number == self._root:
            ino = self._volume.root_ino
        elif number == rows.ROOT:
            return None  # the Drive's own root, which is above this mount's
        else:
            ino = self._volume.kernel_ino(number)
        return ino if ino in self._cache.inodes else None
