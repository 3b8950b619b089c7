"""A Drive as it is now: memtables of unpublished changes over a commit."""

import errno
import heapq
import itertools
from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import btree, head, rows
from sandgate_agent.drive.transfer import blobs
from sandgate_agent.drive.tree import extents, memtable

# An operation asks for the same few rows several times, and the next one often for those of a listing.
_RECENT_ROWS, _RECENT_ROW_BYTES = 1024, 512


class View:
    """Reads rows and file data. With `wait` false, whatever needs the store raises `WouldBlock`."""

    def __init__(self, source: blobs.BlobSource, commit: head.Commit, *, wait: bool) -> None:
        self.source, self._wait = source, wait
        self.memtables: tuple[memtable.Memtable, ...] = ()  # newest first
        self.move_to(commit)

    def move_to(self, commit: head.Commit) -> None:
        """As `rebase`, for when nothing is unpublished."""
        self.rebase(commit)
        self.used, self.inodes, self.next_inode = commit.used_bytes, commit.inodes, commit.next_inode

    def rebase(self, commit: head.Commit) -> None:
        self.commit = commit
        self._tree = btree.Tree(self.source.page, commit.root, wait=self._wait)
        # Keys from here on belong to inodes that the commit cannot know, so the tree need not be asked.
        self._first_new_key = rows.key(commit.next_inode, 0)
        self._recent: dict[bytes, rows.Row | None] = {}  # of the commit

    def add_totals(self, change: rows.Change) -> None:
        self.used += change.used
        self.inodes += change.inodes
        self.next_inode += change.inodes > 0

    def frozen(self) -> "View":
        """A copy that may wait for the store. It shares the memtables, so they must not change any more."""
        copy = View(self.source, self.commit, wait=True)
        copy.memtables = self.memtables
        copy.used, copy.inodes, copy.next_inode = self.used, self.inodes, self.next_inode
        return copy

    def get(self, key: bytes) -> Any:
        """The row, whose type the key's kind decides, or None."""
        for table in self.memtables:
            if key in table.rows:
                return table.rows[key]
        if key >= self._first_new_key:
            return None
        recent = self._recent
        if key in recent:
            return recent[key]
        value = self._tree.get(key)
        row = None if value is None else rows.decode(value)
        if len(recent) >= _RECENT_ROWS:
            self._recent = recent = {}
        if value is None or len(value) <= _RECENT_ROW_BYTES:
            recent[key] = row
        return row

    def inode(self, ino: int) -> rows.Inode:
        inode: rows.Inode | None = self.get(rows.key(ino, rows.INODE)) if 0 < ino < self.next_inode else None
        if inode is None:
            raise errors.Refused(errno.ESTALE, f"inode {ino} no longer exists")
        return inode

    def scan(self, ino: int, kind: int, first: int = 0) -> Iterator[tuple[bytes, Any]]:
        """An inode's rows of one of `rows.SCANNED_KINDS`, in order, from number `first`."""
        return self.scan_from(ino, kind, rows.numbered_key(ino, kind, first))

    def scan_from(self, ino: int, kind: int, low: bytes) -> Iterator[tuple[bytes, Any]]:
        prefix = rows.key(ino, kind)
        sources = [
            _memtable_rows(table, age, prefix, low)
            for age, table in enumerate(self.memtables)
            if prefix in table.sorted_keys
        ]
        if low < self._first_new_key:
            stored = self._tree.scan(low, rows.key(ino, kind + 1))
            sources.append(_stored_rows(stored, len(self.memtables)))
        previous = None
        for key, _, row in sources[0] if len(sources) == 1 else heapq.merge(*sources):
            if key != previous and row is not None:
                yield key, row
            previous = key

    def stored_chunk(self, ino: int, index: int) -> rows.Chunk | None:
        """The chunk as the commit has it, ignoring the memtables."""
        chunk: rows.Chunk | None = self.get(rows.numbered_key(ino, rows.DATA, index))
        return chunk

    def chunk_length(self, ino: int, index: int) -> int:
        """How much of a chunk is not a hole."""
        start = index * rows.CHUNK
        length, visible = 0, rows.CHUNK
        for table in self.memtables:
            if written := table.extents.get(ino):
                length = max(length, min(visible, extents.written_length(written, start, start + rows.CHUNK)))
            visible = min(visible, table.cuts.get(ino, rows.MAX_SIZE) - start)
            for low, _ in table.holes_in(ino, start, start + rows.CHUNK) if table.holes else ():
                visible = min(visible, low - start)
            if visible <= length:
                return length
        chunk = self.stored_chunk(ino, index)
        return max(length, min(visible, chunk.length)) if chunk else length

    def chunk_indexes(self, ino: int, first: int, stop: int = rows.MAX_SIZE) -> set[int]:
        """Every index from `first` on, and before `stop`, at which a chunk may have a length."""
        stored = self._tree.scan_all(*(rows.numbered_key(ino, rows.DATA, each) for each in (first, stop)))
        indexes = {rows.number_of(key) for key, _ in stored}
        for table in self.memtables:
            written = extents.within(table.extents.get(ino, []), first * rows.CHUNK, stop * rows.CHUNK)
            indexes.update(i for i in extents.chunk_indexes(written) if first <= i < stop)
        return indexes

    def next_chunk(self, ino: int, first: int) -> int | None:
        """The first index from this one on at which a chunk may have a length."""
        stored = self._tree.scan(rows.numbered_key(ino, rows.DATA, first), rows.key(ino, rows.DATA + 1))
        written = (
            extents.within(each.extents.get(ino, []), first * rows.CHUNK, None) for each in self.memtables
        )
        found = [max(first, each[0][0] // rows.CHUNK) for each in written if each]
        return min((*found, *(rows.number_of(key) for key, _ in itertools.islice(stored, 1))), default=None)

    def read(self, ino: int, start: int, end: int) -> bytes:
        """Exactly the bytes in [start, end), with zeros for holes."""
        parts: list[bytes] = []
        self._gather(parts, ino, start, end, 0)
        return b"".join(parts)

    def _gather(self, parts: list[bytes], ino: int, start: int, end: int, depth: int) -> None:
        if depth == len(self.memtables):
            self._gather_stored(parts, ino, start, end)
            return
        for low, data in extents.read(self.memtables[depth].extents.get(ino, []), start, end):
            if start < low:
                self._gather_below(parts, ino, start, low, depth)
            parts.append(data)
            start = low + len(data)
        if start < end:
            self._gather_below(parts, ino, start, end, depth)

    def _gather_below(self, parts: list[bytes], ino: int, start: int, end: int, depth: int) -> None:
        table = self.memtables[depth]
        visible = max(start, min(end, table.cuts.get(ino, end)))
        for low, high in table.holes_in(ino, start, visible) if table.holes else ():
            if start < low:
                self._gather(parts, ino, start, low, depth + 1)
            low, start = max(start, low), min(high, visible)
            parts.append(b"\0" * (start - low))
        if start < visible:
            self._gather(parts, ino, start, visible, depth + 1)
        if visible < end:
            # Not `bytes(n)`, whose memory is not mapped yet. If this process were killed during that page
            # fault, the kernel would fail the request instead of keeping it for the next worker.
            parts.append(b"\0" * (end - visible))

    def _gather_stored(self, parts: list[bytes], ino: int, start: int, end: int) -> None:
        while start < end:
            index, skip = divmod(start, rows.CHUNK)
            length = min(end - start, rows.CHUNK - skip)
            chunk = self.stored_chunk(ino, index)
            content = self.source.chunk(chunk.ref, self._wait) if chunk and skip < chunk.length else b""
            parts.append(content[skip : skip + length].ljust(length, b"\0"))
            start += length


def _stored_rows(stored: Iterator[tuple[bytes, bytes]], age: int) -> Iterator[tuple[bytes, int, Any]]:
    for key, value in stored:
        yield key, age, rows.decode(value)


def _memtable_rows(
    table: memtable.Memtable, age: int, prefix: bytes, low: bytes
) -> Iterator[tuple[bytes, int, Any]]:
    keys = table.sorted_keys.get(prefix, [])
    for index in range(bisect_left(keys, low), len(keys)):
        yield keys[index], age, table.rows[keys[index]]
