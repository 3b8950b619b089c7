"""Keeps a volume's guard and the kernel true while a request of the file API changes the Drive.

The guard hears of a change in the same turn that makes it. The kernel hears before the request is answered.
"""

import stat

from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi import paths
from sandgate_agent.fileapi.executor import change_listener
from sandgate_agent.fuse import invalidator
from sandgate_agent.fuse import server as servers
from sandgate_agent.fuse import volume as volumes
from sandgate_agent.fuse.cache import kernel_cache
from sandgate_agent.vfs import drive_tree


class Outside(change_listener.ChangeListener):
    def __init__(self, server: servers.Server, volume: volumes.Volume, tree: drive_tree.DriveTree) -> None:
        self.tree = tree
        self._server, self._cache, self._volume = server, server.cache, volume
        self._kernel = invalidator.Coherence(server, volume)
        self._root = tree.guard.root()  # `pins` keeps it
        self._inodes: set[int] = set()
        self._doubted = self._moved = self._changing = False

    @property
    def is_current(self) -> bool:
        return self._volume.tree is self.tree

    def owner(self, directory: rows.Inode) -> tuple[int, int]:
        if directory.ino in (rows.ROOT, self._root):
            return self._volume.uid, self._volume.gid
        return directory.uid, directory.gid

    def pins(self, path: paths.Path) -> bool:
        return paths.within(self.tree.scope, path)

    def losing(self, path: paths.Path, inode: rows.Inode) -> None:
        if self._cached(inode.ino):
            self.tree.hold(inode, self.tree.seen_as(path))

    def renamed(self, parent: int, path: paths.Path, *inodes: rows.Inode | None) -> None:
        changed = [inode for inode in inodes if inode]
        self.tree.renamed_outside(parent, path, [inode.ino for inode in changed])
        if directory := self._cached(parent):
            self._doubt((directory, path[-1]))
            self._inodes.add(directory)
        for inode in changed:
            if (ino := self._cached(inode.ino)) and (known := self._cache.inodes.get(ino)):
                self._inodes.add(ino)
                # A file has the access of its strictest name, so one name can hide the others.
                if self.tree.guard.restricts and not stat.S_ISDIR(inode.mode):
                    self._doubt(*known.names())
                if directory and (directory, path[-1]) in known.names():
                    self._cache.unnamed(ino, directory, path[-1])

    def moved_directory(self, path: paths.Path) -> None:
        self.tree.moved_outside(path)
        self._moved |= self.tree.guard.restricts

    def altered(self, inode: rows.Inode) -> None:
        if ino := self._cached(inode.ino):
            self._inodes.add(ino)

    def before_change(self) -> None:
        """If the worker dies before `settle` is done, the next one must know that the kernel is behind."""
        if not self._changing:
            self._changing = True
            self._server.notebook.unsettle(self._volume.slot)

    async def before_move(self) -> None:
        """Stores through a shared mapping were made under the rules of the old path."""
        if self.tree.guard.restricts:
            await self._kernel.flush()

    async def settle(self) -> None:
        """Returns once the kernel holds nothing that this request has made wrong."""
        if self._doubted:
            self._doubted = False
            await self._server.dispel_doubts()
        inodes, self._inodes = self._inodes, set()
        await self._server.device.invalidate(inodes=inodes)
        if self._moved:
            self._moved = False
            await self._kernel.recheck()
        if self._changing:
            self._changing = False
            self._server.notebook.settle(self._volume.slot)
        self._server.notebook.tidy()
        self._server.stir()

    def _doubt(self, *names: kernel_cache.Name) -> None:
        self._doubted = True
        for name in names:
            self._cache.doubts.add(name)

    def _cached(self, number: int) -> int | None:
        """The kernel's number for an inode that it holds."""
        if number == self._root:
            ino = self._volume.top
        elif number == rows.ROOT:
            return None  # the Drive's own root, which is above this mount's
        else:
            ino = self._volume.ino(number)
        return ino if ino in self._cache.inodes else None
