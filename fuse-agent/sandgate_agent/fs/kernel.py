"""What the kernel may have cached, and how it is made to forget.

The kernel says when it drops an inode but not when it drops a miss, so misses are recorded for longer
than it may keep them, and past a limit it is not allowed to keep more.
"""

import dataclasses
import errno
import time
from collections.abc import Callable

import pyfuse3

from sandgate_agent.fs import table

CACHE_SECONDS = 24 * 3600
MISS_SECONDS = 300
MAX_MISSES = 50_000

Name = table.Name

# The kernel has forgotten it already, or the connection has ended.
_NOTHING_CACHED = frozenset({errno.ENOENT, errno.ENOTDIR, errno.ENODEV, errno.ENOTCONN})


@dataclasses.dataclass(eq=False)
class Doubt:
    turn: int


class Doubts:
    """Names that have changed behind the kernel's back, and are about to be invalidated."""

    def __init__(self) -> None:
        self._names: dict[Name, Doubt] = {}
        self._turn = 0

    def add(self, name: Name) -> None:
        self._names[name] = Doubt(self._names[name].turn if name in self._names else self._turn)

    def renamed(self, old: Name, new: Name) -> None:
        """The kernel moves the entry that it has, right or wrong, and the doubt must move with it."""
        if turns := [self._names[name].turn for name in (old, new) if name in self._names]:
            self._names[old], self._names[new] = Doubt(min(turns)), Doubt(min(turns))

    def turn(self) -> int:
        """For `due`, which then leaves out what is doubted from now on."""
        self._turn += 1
        return self._turn - 1

    def due(self, turn: int) -> dict[Name, Doubt]:
        return {name: doubt for name, doubt in self._names.items() if doubt.turn <= turn}

    def clear(self, invalidated: dict[Name, Doubt]) -> None:
        for name, doubt in invalidated.items():
            if self._names.get(name) is doubt:
                del self._names[name]


class Cache:
    def __init__(self) -> None:
        self.doubts = Doubts()
        self.inodes = table.Table()
        self._misses: dict[int, set[bytes]] = {}
        self._older_misses: dict[int, set[bytes]] = {}
        self._room = MAX_MISSES
        self._turned = time.monotonic()

    def found(self, ino: int, parent: int, name: bytes, *, directory: bool, linked: bool) -> None:
        """Call for each reply that gives the kernel a reference to the inode."""
        known = self.inodes.get(ino)
        if known is None:
            known = self.inodes[ino] = table.Known(0, directory)
        known.lookups += 1
        if linked:
            self.linked(ino)
        self.named(ino, parent, name)

    def linked(self, ino: int) -> None:
        known = self.inodes.get(ino)
        if known and known.links is None:
            known.name, known.links = None, set(known.names())

    def named(self, ino: int, parent: int, name: bytes) -> None:
        if known := self.inodes.get(ino):
            if known.links is None:
                known.name = (parent, name)
            else:
                known.links.add((parent, name))
        if name in self._misses.get(parent, ()):
            self._misses[parent].remove(name)
            self._room += 1
        if parent in self._older_misses:
            self._older_misses[parent].discard(name)

    def unnamed(self, ino: int, parent: int, name: bytes) -> None:
        if known := self.inodes.get(ino):
            known.name = None
            if known.links:
                known.links.discard((parent, name))

    def missed(self, parent: int, name: bytes) -> bool:
        """Whether the kernel may remember that this name does not exist."""
        if time.monotonic() - self._turned > 2 * MISS_SECONDS:
            self._older_misses, self._misses = self._misses, {}
            self._room, self._turned = MAX_MISSES, time.monotonic()
        if name not in self._misses.get(parent, ()):
            if self._room <= 0:
                return False
            self._room -= 1
            self._misses.setdefault(parent, set()).add(name)
        return True

    def forget(self, ino: int, lookups: int) -> bool:
        """Whether that was the kernel's last reference."""
        known = self.inodes.get(ino)
        if known and known.lookups > lookups:
            known.lookups -= lookups
            return False
        self.inodes.discard(ino)
        self._take_misses(ino)
        return True

    def take_misses(self, chosen: Callable[[int], bool]) -> list[Name]:
        """The misses in the chosen directories, which the caller must invalidate."""
        parents = filter(chosen, {*self._misses, *self._older_misses})
        return [(parent, name) for parent in parents for name in self._take_misses(parent)]

    def _take_misses(self, parent: int) -> set[bytes]:
        names = self._misses.pop(parent, set())
        self._room += len(names)
        return names | self._older_misses.pop(parent, set())


@dataclasses.dataclass
class Stale:
    names: list[Name] = dataclasses.field(default_factory=list)
    inodes: list[int] = dataclasses.field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.names or self.inodes)

    def invalidate(self) -> None:
        """Drop the names, then the inodes' attributes and pages. Dirty pages are written out first.

        This waits for requests that are under way, so it must run in a thread while they are being
        answered. Names go first because that also waits for a lookup whose inode is not in place yet.
        """
        for parent, name in self.names:
            _notify(pyfuse3.invalidate_entry, parent, name)
        for ino in self.inodes:
            _notify(pyfuse3.invalidate_inode, ino)


def _notify(send: Callable[..., None], *arguments: object) -> None:
    try:
        send(*arguments)
    except OSError as error:
        if error.errno not in _NOTHING_CACHED:
            raise
