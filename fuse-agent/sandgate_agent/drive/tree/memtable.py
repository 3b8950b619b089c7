"""The changes of a stretch of the journal, kept in memory until they are published."""

import time
from bisect import bisect_left, bisect_right, insort
from operator import itemgetter

from sandgate_agent.drive.format import rows
from sandgate_agent.drive.tree import extents
from sandgate_agent.system import disk


class Memtable:
    """Changed rows, and where the written bytes lie in the journal."""

    def __init__(self) -> None:
        self.rows: dict[bytes, rows.Row | None] = {}  # None is a deleted row
        self.sorted_keys: dict[bytes, list[bytes]] = {}  # by prefix, for the kinds that are scanned
        self.extents: dict[int, list[extents.Extent]] = {}
        self.cuts: dict[int, int] = {}  # by inode: the offset from which older content was truncated
        # By inode: sorted ranges, each to the end of a chunk, in which older content was dropped.
        self.holes: dict[int, list[tuple[int, int]]] = {}
        self.entries = 0
        self.bytes = 0  # in the journal
        self.started_at = time.monotonic()  # a writer moves this to the first change
        self._extra_weight = 0

    @property
    def weight(self) -> int:
        """The memory that it takes, in ordinary rows."""
        return len(self.rows) + self._extra_weight

    def apply(
        self, change: rows.Change, file: disk.AppendOnlyFile, position: int, length: int, cost: int
    ) -> None:
        """`file`, `position` and `length` locate the entry's data; `cost` is its size in the journal."""
        self._put(change.rows)
        if change.cut is not None:
            (self._cut if len(change.cut) == 2 else self._punch)(*change.cut)
        if change.write is not None:
            ino, offset = change.write
            extents.insert(self.extents.setdefault(ino, []), (offset, offset + length, file, position))
            self._extra_weight += 1
        self._extra_weight += (cost - length) >> 9  # long names, symlink targets and attributes
        self.entries += 1
        self.bytes += cost

    def merge(self, newer: "Memtable") -> None:
        self._put(newer.rows)
        for ino, size in newer.cuts.items():
            self._cut(ino, size)
        for ino, holes in newer.holes.items():
            for start, end in holes:
                self._punch(ino, start, end)
        for ino, written in newer.extents.items():
            for extent in written:
                extents.insert(self.extents.setdefault(ino, []), extent)
        self.entries += newer.entries
        self.bytes += newer.bytes
        self._extra_weight += newer._extra_weight

    def holes_in(self, ino: int, start: int, end: int) -> list[tuple[int, int]]:
        holes = self.holes.get(ino, [])
        return holes[
            bisect_right(holes, start, key=itemgetter(1)) : bisect_left(holes, end, key=itemgetter(0))
        ]

    def _punch(self, ino: int, start: int, end: int) -> None:
        extents.punch(self.extents.get(ino, []), start, end)
        holes = self.holes.setdefault(ino, [])
        first, stop = (
            bisect_left(holes, start, key=itemgetter(1)),
            bisect_right(holes, end, key=itemgetter(0)),
        )
        if first < stop:
            start, end = min(start, holes[first][0]), max(end, holes[stop - 1][1])
        holes[first:stop] = [(start, end)]
        self._extra_weight += 1

    def _put(self, changed: dict[bytes, rows.Row | None]) -> None:
        for key in changed:
            if key[6] in rows.SCANNED_KINDS and key not in self.rows:
                insort(self.sorted_keys.setdefault(key[: rows.PREFIX_BYTES], []), key)
        self.rows.update(changed)

    def _cut(self, ino: int, size: int) -> None:
        self.cuts[ino] = min(size, self.cuts.get(ino, size))
        if written := self.extents.get(ino):
            extents.cut(written, size)
