"""What the kernel may have cached.

The kernel says when it drops an inode but not when it drops a miss, so misses are recorded for longer
than it may keep them, and past a limit it is not allowed to keep more.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator

from sandgate_agent.fuse.cache import inode_table
from sandgate_agent.protocol import resume_entries

CACHE_SECONDS = 24 * 3600
MISS_SECONDS = 300
MAX_MISSES = 50_000

Name = inode_table.Name


@dataclasses.dataclass(eq=False)
class Doubt:
    turn: int


class Doubts:
    """Names that have changed behind the kernel's back, and are about to be invalidated."""

    def __init__(self, note: resume_entries.Note = resume_entries.ignore) -> None:
        self._note = note
        self._names: dict[Name, Doubt] = {}
        self._turn = 0

    def add(self, name: Name) -> None:
        self._note(resume_entries.Doubted(*name, True))
        self._names[name] = Doubt(self._names[name].turn if name in self._names else self._turn)

    def renamed(self, old: Name, new: Name) -> None:
        """The kernel moves the entry that it has, right or wrong, and the doubt must move with it."""
        if turns := [self._names[name].turn for name in (old, new) if name in self._names]:
            for name in (old, new):
                self._note(resume_entries.Doubted(*name, True))
                self._names[name] = Doubt(min(turns))

    def turn(self) -> int:
        """For `due`, which then leaves out what is doubted from now on."""
        self._turn += 1
        return self._turn - 1

    def due(self, turn: int) -> dict[Name, Doubt]:
        return {name: doubt for name, doubt in self._names.items() if doubt.turn <= turn}

    def clear(self, invalidated: dict[Name, Doubt]) -> None:
        for name, doubt in invalidated.items():
            if self._names.get(name) is doubt:
                self._note(resume_entries.Doubted(*name, False))
                del self._names[name]

    def replay(self, record: resume_entries.Doubted) -> None:
        if record.still:
            self.add((record.parent, record.name))
        else:
            self._names.pop((record.parent, record.name), None)

    def everything(self) -> Iterator[resume_entries.Record]:
        return (resume_entries.Doubted(*name, True) for name in self._names)


class Cache:
    """Each change is noted, so that `replay` can make it again in another worker."""

    def __init__(self, note: resume_entries.Note = resume_entries.ignore) -> None:
        self.doubts = Doubts(note)
        self.inodes = inode_table.Table()
        self._note = note
        self._misses: dict[int, set[bytes]] = {}
        self._older_misses: dict[int, set[bytes]] = {}
        self._room = MAX_MISSES
        self._turned = time.monotonic()

    def found(self, ino: int, parent: int, name: bytes, *, directory: bool, linked: bool) -> None:
        """Call for each reply that gives the kernel a reference to the inode."""
        self._note(resume_entries.Found(ino, parent, name, directory, linked))
        known = self.inodes.get(ino)
        if known is None:
            known = self.inodes[ino] = inode_table.Known(0, directory)
        known.lookups += 1
        if linked:
            self.linked(ino)
        self._name(known, parent, name)

    def linked(self, ino: int) -> None:
        known = self.inodes.get(ino)
        if known and known.links is None:
            self._note(resume_entries.Linked(ino))
            known.name, known.links = None, set(known.names())

    def named(self, ino: int, parent: int, name: bytes) -> None:
        self._note(resume_entries.Named(ino, parent, name))
        self._name(self.inodes.get(ino), parent, name)

    def unnamed(self, ino: int, parent: int, name: bytes) -> None:
        if known := self.inodes.get(ino):
            self._note(resume_entries.Unnamed(ino, parent, name))
            known.name = None
            if known.links:
                known.links.discard((parent, name))

    def missed(self, parent: int, name: bytes) -> bool:
        """Whether the kernel may remember that this name does not exist."""
        if time.monotonic() - self._turned > 2 * MISS_SECONDS:
            self._age_misses()
        if name not in self._misses.get(parent, ()):
            if self._room <= 0:
                return False
            self._note(resume_entries.Missed(parent, name))
            self._room -= 1
            self._misses.setdefault(parent, set()).add(name)
        return True

    def forget(self, ino: int, lookups: int) -> bool:
        """Whether that was the kernel's last reference."""
        self._note(resume_entries.Forgotten(ino, lookups))
        known = self.inodes.get(ino)
        if known and known.lookups > lookups:
            known.lookups -= lookups
            return False
        self.inodes.discard(ino)
        self._drop_misses(ino)
        return True

    def doubt_misses(self, chosen: Callable[[int], bool]) -> bool:
        """Make doubts of the misses in the chosen directories. Whether there were any."""
        parents = list(filter(chosen, {*self._misses, *self._older_misses}))
        for parent in parents:
            for name in {*self._misses.get(parent, ()), *self._older_misses.get(parent, ())}:
                self.doubts.add((parent, name))
            self._note(resume_entries.MissesTaken(parent))
            self._drop_misses(parent)
        return bool(parents)

    def replay(self, record: resume_entries.OfCache) -> None:
        match record:
            case resume_entries.Found(ino, parent, name, directory, linked):
                self.found(ino, parent, name, directory=directory, linked=linked)
            case resume_entries.Missed(parent, name):
                self.missed(parent, name)
            case resume_entries.Forgotten(ino, lookups):
                self.forget(ino, lookups)
            case resume_entries.Bucket(key, packed):
                self.inodes.load(key, packed)
            case resume_entries.Named(ino, parent, name):
                self.named(ino, parent, name)
            case resume_entries.Unnamed(ino, parent, name):
                self.unnamed(ino, parent, name)
            case resume_entries.Linked(ino):
                self.linked(ino)
            case resume_entries.MissesAged():
                self._age_misses()
            case resume_entries.MissesTaken(parent):
                self._drop_misses(parent)
            case resume_entries.Doubted():
                self.doubts.replay(record)

    def everything(self) -> Iterator[resume_entries.Record]:
        yield from (resume_entries.Bucket(key, packed) for key, packed in self.inodes.packed())
        for misses in (self._older_misses, self._misses):
            yield resume_entries.MissesAged()
            yield from (
                resume_entries.Missed(parent, name) for parent, names in misses.items() for name in names
            )
        yield from self.doubts.everything()

    def _name(self, known: inode_table.Known | None, parent: int, name: bytes) -> None:
        if known:
            if known.links is None:
                known.name = (parent, name)
            else:
                known.links.add((parent, name))
        if name in self._misses.get(parent, ()):
            self._misses[parent].remove(name)
            self._room += 1
        if parent in self._older_misses:
            self._older_misses[parent].discard(name)

    def _age_misses(self) -> None:
        self._note(resume_entries.MissesAged())
        self._older_misses, self._misses = self._misses, {}
        self._room, self._turned = MAX_MISSES, time.monotonic()

    def _drop_misses(self, parent: int) -> None:
        self._room += len(self._misses.pop(parent, ()))
        self._older_misses.pop(parent, None)


@dataclasses.dataclass
class Stale:
    names: list[Name] = dataclasses.field(default_factory=list)
    inodes: list[int] = dataclasses.field(default_factory=list)
