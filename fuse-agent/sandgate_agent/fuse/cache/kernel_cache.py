"""What the kernel may have cached: inodes, their names, and misses (names that do not exist).

The kernel says when it drops an inode, but not when it drops a miss. So misses are tracked for longer than
the kernel may keep them, and past a limit the kernel is not allowed to cache more.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator

from sandgate_agent.fuse.cache import inode_table, stale_names
from sandgate_agent.fuse.transport import wire
from sandgate_agent.protocol import resume_entries

CACHE_SECONDS = 24 * 3600
MISS_SECONDS = 300
MAX_MISSES = 50_000


class KernelCache:
    """Each change goes to the resume log, so that `replay` can make it again in another worker."""

    def __init__(self, log_entry: resume_entries.Append = resume_entries.discard) -> None:
        self.stale_names = stale_names.StaleNames(log_entry)
        self.inodes = inode_table.InodeTable()
        self._log_entry = log_entry
        self._misses: dict[int, set[bytes]] = {}
        self._older_misses: dict[int, set[bytes]] = {}
        self._misses_left = MAX_MISSES
        self._aged_at = time.monotonic()

    def add_lookup(self, ino: int, parent: int, name: bytes, *, directory: bool, linked: bool) -> None:
        """Call for each reply that gives the kernel a reference to the inode."""
        self._log_entry(resume_entries.InodeCached(ino, parent, name, directory, linked))
        cached = self.inodes.get(ino)
        if cached is None:
            cached = self.inodes[ino] = inode_table.CachedInode(0, directory)
        cached.lookups += 1
        if linked:
            self.set_hard_linked(ino)
        self._set_name(cached, parent, name)

    def add_reference(self, ino: int) -> None:
        """As `add_lookup`, for a cached file and a name that is not one of its own."""
        known = self.inodes.get(ino)
        assert known is not None
        names = known.names()
        name = names[0] if names else (0, b"")
        self.add_lookup(ino, *name, directory=False, linked=False)
        if not names:
            self.remove_name(ino, *name)

    def set_hard_linked(self, ino: int) -> None:
        """From now on, track every name of this inode instead of only the latest."""
        cached = self.inodes.get(ino)
        if cached and cached.links is None:
            self._log_entry(resume_entries.HardLinked(ino))
            cached.name, cached.links = None, set(cached.names())

    def add_name(self, ino: int, parent: int, name: bytes) -> None:
        self._log_entry(resume_entries.NameAdded(ino, parent, name))
        self._set_name(self.inodes.get(ino), parent, name)

    def remove_name(self, ino: int, parent: int, name: bytes) -> None:
        if cached := self.inodes.get(ino):
            self._log_entry(resume_entries.NameRemoved(ino, parent, name))
            cached.name = None
            if cached.links:
                cached.links.discard((parent, name))

    def add_miss(self, parent: int, name: bytes) -> bool:
        """Returns whether the kernel may remember that this name does not exist."""
        if time.monotonic() - self._aged_at > 2 * MISS_SECONDS:
            self._age_misses()
        if name not in self._misses.get(parent, ()):
            if self._misses_left <= 0:
                return False
            self._log_entry(resume_entries.MissCached(parent, name))
            self._misses_left -= 1
            self._misses.setdefault(parent, set()).add(name)
        return True

    def forget(self, ino: int, lookups: int) -> bool:
        """Returns whether that was the kernel's last reference."""
        self._log_entry(resume_entries.InodeForgotten(ino, lookups))
        cached = self.inodes.get(ino)
        if cached and cached.lookups > lookups:
            cached.lookups -= lookups
            return False
        self.inodes.discard(ino)
        self._drop_misses(ino)
        return True

    def expire_misses(self, in_directory: Callable[[int], bool]) -> bool:
        """Queue the misses in the chosen directories for invalidation. Returns whether there were any."""
        parents = list(filter(in_directory, {*self._misses, *self._older_misses}))
        for parent in parents:
            for name in {*self._misses.get(parent, ()), *self._older_misses.get(parent, ())}:
                self.stale_names.add((parent, name))
            self._log_entry(resume_entries.MissesDropped(parent))
            self._drop_misses(parent)
        return bool(parents)

    def replay(self, entry: resume_entries.CacheEntry) -> None:
        match entry:
            case resume_entries.InodeCached(ino, parent, name, directory, linked):
                self.add_lookup(ino, parent, name, directory=directory, linked=linked)
            case resume_entries.MissCached(parent, name):
                self.add_miss(parent, name)
            case resume_entries.InodeForgotten(ino, lookups):
                self.forget(ino, lookups)
            case resume_entries.InodeBucket(key, packed):
                self.inodes.load(key, packed)
            case resume_entries.NameAdded(ino, parent, name):
                self.add_name(ino, parent, name)
            case resume_entries.NameRemoved(ino, parent, name):
                self.remove_name(ino, parent, name)
            case resume_entries.HardLinked(ino):
                self.set_hard_linked(ino)
            case resume_entries.MissesAged():
                self._age_misses()
            case resume_entries.MissesDropped(parent):
                self._drop_misses(parent)
            case resume_entries.StaleName():
                self.stale_names.replay(entry)

    def log_entries(self) -> Iterator[resume_entries.Entry]:
        yield from (resume_entries.InodeBucket(key, packed) for key, packed in self.inodes.packed())
        for misses in (self._older_misses, self._misses):
            yield resume_entries.MissesAged()
            yield from (
                resume_entries.MissCached(parent, name) for parent, names in misses.items() for name in names
            )
        yield from self.stale_names.log_entries()

    def _set_name(self, cached: inode_table.CachedInode | None, parent: int, name: bytes) -> None:
        if cached:
            if cached.links is None:
                cached.name = (parent, name)
            else:
                cached.links.add((parent, name))
        if name in self._misses.get(parent, ()):
            self._misses[parent].remove(name)
            self._misses_left += 1
        if parent in self._older_misses:
            self._older_misses[parent].discard(name)

    def _age_misses(self) -> None:
        self._log_entry(resume_entries.MissesAged())
        self._older_misses, self._misses = self._misses, {}
        self._misses_left, self._aged_at = MAX_MISSES, time.monotonic()

    def _drop_misses(self, parent: int) -> None:
        self._misses_left += len(self._misses.pop(parent, ()))
        self._older_misses.pop(parent, None)


@dataclasses.dataclass
class Invalidations:
    """Names and inodes for the kernel to drop."""

    names: list[wire.Name] = dataclasses.field(default_factory=list)
    inodes: list[int] = dataclasses.field(default_factory=list)
