"""Brings the kernel's cache of one volume into line with what its tree would answer now.

Only what has become wrong is dropped. Invalidating the name of a directory that is still there would
break `getcwd` for the processes in it, and detach whatever is mounted on it.
"""

import array
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.ops import reports
from sandgate_agent.fuse import server as servers
from sandgate_agent.fuse import volume as volumes
from sandgate_agent.fuse.cache import kernel_cache
from sandgate_agent.vfs import drive_tree

T = TypeVar("T")

INODES_A_TURN = 500
STALE_AT_ONCE = 10_000  # more would take more memory than the table that they came from


class Coherence:
    def __init__(self, server: servers.Server, volume: volumes.Volume) -> None:
        self._server = server
        self._cache = server.cache
        self._volume = volume

    async def flush(self) -> None:
        """Have the kernel hand over what was stored through shared mappings, and drop those pages."""
        if self._server.device.serving:
            await self._server.device.invalidate(
                inodes=filter(self._volume.owns, self._server.handles.writing())
            )

    async def refresh_top(self) -> None:
        if self._volume.top in self._cache.inodes:
            await self._send(kernel_cache.Stale(inodes=[self._volume.top]))

    async def recheck(self) -> None:
        """After a change of rules or of the tree."""
        self._cache.doubt_misses(self._volume.owns)
        await self._server.dispel_doubts()
        await self._recheck(self._cached(), kernel_cache.Stale())
        await self.refresh_top()

    async def distrust(self) -> None:
        """After changes that cannot be listed."""
        await self.recheck()
        cached = self._cached()
        for start in range(0, len(cached), STALE_AT_ONCE):
            await self._send(kernel_cache.Stale(inodes=list(cached[start : start + STALE_AT_ONCE])))

    async def follow(self, tree: drive_tree.DriveTree, *, on_advance: Callable[[], None]) -> None:
        """Move a reader to the newest commit."""
        old_root = await Patience(self._server).ask(tree.guard.root)
        if self._volume.tree is not tree or (changes := tree.advance()) is None:
            return
        self._server.notebook.unsettle(self._volume.slot)
        on_advance()
        await self._catch_up(tree, changes, old_root)
        self._server.notebook.settle(self._volume.slot)

    async def _catch_up(
        self, tree: drive_tree.DriveTree, changes: reports.Changes, old_root: int | None
    ) -> None:
        root = await Patience(self._server).ask(tree.guard.root)
        if self._volume.tree is not tree:
            return
        if changes.everything or root is None or root != old_root:
            await self.distrust()
            return
        stale = self._changed(changes, root)
        if not (tree.guard.restricts and changes.names):
            await self._send(stale)
        elif self._moves_a_directory(stale):
            await self._send(stale)
            await self.recheck()
        else:
            # A file's other names may have moved, in directories that the kernel has never seen.
            owns, cached_items = self._volume.owns, self._cache.inodes.items()
            linked = {ino for ino, known in cached_items if known.links is not None and owns(ino)}
            await self._recheck(linked.union(stale.inodes) - {self._volume.top}, stale)

    def _cached(self) -> Sequence[int]:
        volume = self._volume
        return array.array("Q", (ino for ino in self._cache.inodes if volume.owns(ino) and ino != volume.top))

    def _changed(self, changes: reports.Changes, root: int) -> kernel_cache.Stale:
        def cached(number: int) -> int | None:
            if number == root:
                ino = self._volume.top
            elif (ino := self._volume.ino(number)) == self._volume.top:
                return None  # the Drive's own root, which is above this mount's
            return ino if ino in self._cache.inodes else None

        return kernel_cache.Stale(
            names=[(ino, name) for parent, name in changes.names if (ino := cached(parent))],
            inodes=[ino for number in changes.inodes if (ino := cached(number))],
        )

    def _moves_a_directory(self, stale: kernel_cache.Stale) -> bool:
        names = set(stale.names)
        return any(
            known and known.directory and known.name in names
            for known in map(self._cache.inodes.get, stale.inodes)
        )

    async def _recheck(self, inos: Iterable[int], stale: kernel_cache.Stale) -> None:
        patience = Patience(self._server)
        for count, ino in enumerate(inos, start=1):
            if count % INODES_A_TURN == 0:
                await self._server.runtime.sleep(0)
            known = self._cache.inodes.get(ino)
            if known is None:
                continue
            for name in known.names():
                if not await patience.ask(functools.partial(self._resolves, name, ino)):
                    stale.names.append(name)
            if not await patience.ask(functools.partial(self._shows, ino)):
                stale.inodes.append(ino)
            if len(stale.names) + len(stale.inodes) >= STALE_AT_ONCE:
                await self._send(stale)
                stale = kernel_cache.Stale()
        await self._send(stale)

    def _resolves(self, name: kernel_cache.Name, ino: int) -> bool:
        volume = self._volume
        return volume.tree.resolve(volume.number(name[0]), name[1]) == volume.number(ino)

    def _shows(self, ino: int) -> bool:
        return self._volume.tree.shows(self._volume.number(ino))

    async def _send(self, stale: kernel_cache.Stale) -> None:
        await self._server.device.invalidate(stale.names, stale.inodes)


class Patience:
    """Waits for the store until it first fails. What cannot be checked is then simply dropped."""

    def __init__(self, server: servers.Server) -> None:
        self._runtime = server.runtime
        self._store_answers = True

    async def ask(self, question: Callable[[], T]) -> T | None:
        while True:
            try:
                return question()
            except errors.DriveError:
                return None
            except errors.WouldBlock as blocked:
                if not self._store_answers:
                    return None
                try:
                    await self._runtime.wait(blocked.wait, on_store=True)
                except errors.DriveError:
                    self._store_answers = False
