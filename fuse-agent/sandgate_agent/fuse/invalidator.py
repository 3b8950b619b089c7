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
from sandgate_agent.fuse import cached_names, mapped_writes, resizing, watch_events, write_cache
from sandgate_agent.fuse import volume as volumes
from sandgate_agent.fuse.cache import kernel_cache
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import wire
from sandgate_agent.vfs import drive_tree

T = TypeVar("T")

INODES_BETWEEN_YIELDS, BUCKETS_BETWEEN_YIELDS = 500, 200
MAX_INVALIDATIONS_AT_ONCE = 10_000  # more would take more memory than the table that they came from


class Invalidator:
    """Tells the kernel what to drop from its cache of one volume."""

    def __init__(self, server: Server, volume: volumes.Volume) -> None:
        self._server = server
        self._cache = server.cache
        self._volume = volume

    async def flush_mappings(self) -> None:
        """Make the kernel write out the files that are open for writing, and drop their pages."""
        if not self._server.device.serving:
            return
        if inodes := list(filter(self._volume.owns, self._server.handles.writers)):
            await write_cache.flush(self._server)  # in large requests, where the next sends one for each page
            await self._server.device.invalidate(inodes=inodes)
            await mapped_writes.drain(self._server)

    async def recheck(self) -> None:
        """Drop every name and inode that the rules now deny, or that belongs to an earlier tree."""
        await self._drop_misses()
        if (sorter := await self._sort(skim=True)).needs_all:
            sorter = await self._sort(skim=False)
        await self._drop(sorter.denied)
        await self._recheck(sorter.unsure, kernel_cache.Invalidations())
        # Let the kernel say which inodes went with their directories.
        for _ in range(len(sorter.beneath) // INODES_BETWEEN_YIELDS):
            if not self._server.device.has_request():
                break
            await self._server.loop.sleep(0.005)
        await self._drop(sorter.beneath)
        await self._invalidate_root()

    async def invalidate_all(self) -> None:
        """For changes that cannot be listed: ask about each name, and drop all attributes and pages."""
        await self._drop_misses()
        await self._recheck(self._cached_inodes(), kernel_cache.Invalidations())
        await self._invalidate_root()
        cached = self._cached_inodes()
        for start in range(0, len(cached), MAX_INVALIDATIONS_AT_ONCE):
            some = list(cached[start : start + MAX_INVALIDATIONS_AT_ONCE])
            await self._send(kernel_cache.Invalidations(inodes=some))
            await resizing.refresh(self._server, some)

    async def advance_reader(
        self, tree: drive_tree.DriveTree, *, on_advance: Callable[[], None], events: watch_events.Events
    ) -> None:
        """Move a reader to the newest commit, and drop what that commit changed."""
        old_root = await StoreWaiter(self._server).attempt(tree.guard.root)
        if self._volume.tree is not tree or (changes := tree.drive.announce()) is None:
            return
        # The kernel drops one thing at a time. If it kept what is about to change until after the move, a
        # program could read one file of the new commit, and then another of the old.
        unsettled = {
            self._volume.root_ino if each == old_root else self._volume.kernel_ino(each)
            for each in changes.inodes
        }
        changed = watch_events.Changed.of_commit(self._server, self._volume, changes, old_root)
        self._server.unsettled |= unsettled
        try:
            if old_root is not None:
                await self._send(self._stale_after(changes, old_root))
            if self._volume.tree is not tree:
                return
            tree.advance()
            self._server.resume_log.begin_unseen_change(self._volume.slot)
            on_advance()
            await self.catch_up(tree, changes, old_root)
            self._server.resume_log.end_unseen_change(self._volume.slot)
        finally:
            self._server.unsettled -= unsettled
        events.raise_soon(self._volume, changed)

    async def catch_up(
        self, tree: drive_tree.DriveTree, changes: reports.Changes, old_root: int | None
    ) -> None:
        """Drop what the tree's move to another commit has changed. Call it before any request is answered."""
        stale = kernel_cache.Invalidations() if old_root is None else self._stale_after(changes, old_root)
        moved_a_directory = self._forget_names(stale)
        resizing.hold_back(self._server, self._volume, stale.inodes)
        root = await StoreWaiter(self._server).attempt(tree.guard.root)
        if self._volume.tree is not tree:
            return
        if changes.everything or root is None or root != old_root:
            await self.invalidate_all()
            return
        await self._send(stale)
        await resizing.refresh(self._server, stale.inodes)
        if not (tree.guard.restricts and changes.names):
            return
        if moved_a_directory:
            await self.recheck()
        else:
            # A file's other names may have moved, in directories that the kernel has never seen.
            owns, cached_items = self._volume.owns, self._cache.inodes.items()
            linked = {ino for ino, known in cached_items if known.links is not None and owns(ino)}
            await self._recheck(
                linked.union(stale.inodes) - {self._volume.root_ino}, kernel_cache.Invalidations()
            )

    async def _sort(self, *, skim: bool) -> cached_names.Sorter:
        sorter = cached_names.Sorter(self._server, self._volume, skim=skim)
        for count, (first, bucket) in enumerate(self._cache.inodes.buckets(sorter.wants), start=1):
            sorter.add(first, bucket)
            if sorter.needs_all:
                break
            if count % BUCKETS_BETWEEN_YIELDS == 0:
                await self._server.loop.sleep(0)
        return sorter

    async def _invalidate_root(self) -> None:
        if self._volume.root_ino in self._cache.inodes:
            await self._send(kernel_cache.Invalidations(inodes=[self._volume.root_ino]))

    def _cached_inodes(self) -> Sequence[int]:
        volume = self._volume
        return array.array(
            "Q", (ino for ino in self._cache.inodes if volume.owns(ino) and ino != volume.root_ino)
        )

    def _stale_after(self, changes: reports.Changes, root: int) -> kernel_cache.Invalidations:
        def cached(number: int) -> int | None:
            if number == root:
                ino = self._volume.root_ino
            elif (ino := self._volume.kernel_ino(number)) == self._volume.root_ino:
                return None  # the Drive's own root, which is above this mount's
            return ino if ino in self._cache.inodes else None

        return kernel_cache.Invalidations(
            names=[(ino, name) for parent, name in changes.names if (ino := cached(parent))],
            inodes=[ino for number in changes.inodes if (ino := cached(number))],
        )

    def _forget_names(self, stale: kernel_cache.Invalidations) -> bool:
        """Take changed names out of the table, which `recheck` goes by.

        Returns whether one is a directory's.
        """
        names, of_directory = set(stale.names), False
        for ino in stale.inodes if names else ():
            if (known := self._cache.inodes.get(ino)) and known.name and known.name in names:
                of_directory |= known.directory
                self._cache.remove_name(ino, *known.name)
        return of_directory

    async def _drop_misses(self) -> None:
        self._cache.expire_misses(self._volume.owns)
        await self._server.invalidate_stale_names()

    async def _drop(self, inos: Sequence[int]) -> None:
        for start in range(0, len(inos), MAX_INVALIDATIONS_AT_ONCE):
            some = inos[start : start + MAX_INVALIDATIONS_AT_ONCE]
            held = {ino: known.names() for ino in some if (known := self._cache.inodes.get(ino))}
            await self._send(
                kernel_cache.Invalidations([name for each in held.values() for name in each], list(held))
            )
            await self._server.loop.sleep(0)

    async def _recheck(self, inos: Iterable[int], stale: kernel_cache.Invalidations) -> None:
        waiter = StoreWaiter(self._server)
        for count, ino in enumerate(inos, start=1):
            if count % INODES_BETWEEN_YIELDS == 0:
                await self._server.loop.sleep(0)
            known = self._cache.inodes.get(ino)
            if known is None:
                continue
            for name in known.names():
                if not await waiter.attempt(functools.partial(self._resolves, name, ino)):
                    stale.names.append(name)
                    if (known := self._cache.inodes.get(ino)) and name in known.names():
                        self._cache.remove_name(ino, *name)
            if not await waiter.attempt(functools.partial(self._is_visible, ino)):
                stale.inodes.append(ino)
            if len(stale.names) + len(stale.inodes) >= MAX_INVALIDATIONS_AT_ONCE:
                await self._send(stale)
                stale = kernel_cache.Invalidations()
        await self._send(stale)

    def _resolves(self, name: wire.Name, ino: int) -> bool:
        volume = self._volume
        return volume.tree.resolve(volume.tree_number(name[0]), name[1]) == volume.tree_number(ino)

    def _is_visible(self, ino: int) -> bool:
        return self._volume.tree.is_visible(self._volume.tree_number(ino))

    async def _send(self, stale: kernel_cache.Invalidations) -> None:
        await self._server.device.invalidate(stale.names, stale.inodes)


class StoreWaiter:
    """Runs checks that may wait for the store, and stops waiting after the store's first failure.

    A check that cannot be made gives None, and its caller then drops the cache entry to be safe.
    """

    def __init__(self, server: Server) -> None:
        self._loop = server.loop
        self._store_answers = True

    async def attempt(self, work: Callable[[], T]) -> T | None:
        while True:
            try:
                return work()
            except errors.DriveError:
                return None
            except errors.WouldBlock as blocked:
                if not self._store_answers:
                    return None
                try:
                    await self._loop.run_in_thread(blocked.wait, on_store=True)
                except errors.DriveError:
                    self._store_answers = False
