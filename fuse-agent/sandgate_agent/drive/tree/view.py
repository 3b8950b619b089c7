"""A Drive as it is now: layers of unpublished changes over a commit."""

import errno
import heapq
from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import btree, head, rows
from sandgate_agent.drive.transfer import blobs
from sandgate_agent.drive.tree import extents, memtable


class View:
    """With `wait` false, whatever needs the store raises `WouldBlock`."""

    def __init__(self, source: blobs.BlobSource, commit: head.Commit, *, wait: bool) -> None:
        self.source, self._wait = source, wait
        self.layers: tuple[memtable.Layer, ...] = ()  # newest first
        self.rebase(commit)
        self.used, self.inodes, self.next_inode = commit.used_bytes, commit.inodes, commit.next_inode

    def rebase(self, commit: head.Commit) -> None:
        self.commit = commit
        self._tree = btree.Tree(self.source.page, commit.root, wait=self._wait)
        # Keys from here on belong to inodes that the commit cannot know, so the tree need not be asked.
        self._horizon = rows.key(commit.next_inode, 0)

    def count(self, change: rows.Change) -> None:
        self.used += change.used
        self.inodes += change.inodes
        self.next_inode += change.inodes > 0

    def frozen(self) -> "View":
        """A copy that may wait for the store. Its layers are shared, so they must not change any more."""
        copy = View(self.source, self.commit, wait=True)
        copy.layers = self.layers
        copy.used, copy.inodes, copy.next_inode = self.used, self.inodes, self.next_inode
        return copy

    def get(self, key: bytes) -> Any:
        """The row, whose type the key's kind decides, or None."""
        for changes in self.layers:
            if key in changes.rows:
                return changes.rows[key]
        if key >= self._horizon:
            return None
        value = self._tree.get(key)
        return None if value is None else rows.decode(value)

    def inode(self, ino: int) -> rows.Inode:
        inode: rows.Inode | None = self.get(rows.key(ino, rows.INODE)) if 0 < ino < self.next_inode else None
        if inode is None:
            raise errors.Refused(errno.ESTALE, f"inode {ino} no longer exists")
        return inode

    def scan(self, ino: int, kind: int, first: int = 0) -> Iterator[tuple[bytes, Any]]:
        """An inode's rows of one of `rows.SCANNED_KINDS`, in order, from number `first`."""
        return self.scan_from(ino, kind, rows.numbered(ino, kind, first))

    def scan_from(self, ino: int, kind: int, low: bytes) -> Iterator[tuple[bytes, Any]]:
        prefix = rows.key(ino, kind)
        sources = [_layer_rows(changes, age, prefix, low) for age, changes in enumerate(self.layers)]
        if low < self._horizon:
            stored = self._tree.scan(low, rows.key(ino, kind + 1))
            sources.append(_stored_rows(stored, len(self.layers)))
        previous = None
        for key, _, row in heapq.merge(*sources):
            if key != previous and row is not None:
                yield key, row
            previous = key

    def stored_chunk(self, ino: int, index: int) -> rows.Chunk | None:
        """As the commit has it, whatever the layers say."""
        chunk: rows.Chunk | None = self.get(rows.numbered(ino, rows.DATA, index))
        return chunk

    def chunk_length(self, ino: int, index: int) -> int:
        """How much of a chunk is not a hole."""
        start = index * rows.CHUNK
        length, visible = 0, rows.CHUNK
        for changes in self.layers:
            if written := changes.extents.get(ino):
                length = max(length, min(visible, extents.reach(written, start, start + rows.CHUNK)))
            visible = min(visible, changes.cuts.get(ino, rows.MAX_SIZE) - start)
            if visible <= length:
                return length
        chunk = self.stored_chunk(ino, index)
        return max(length, min(visible, chunk.length)) if chunk else length

    def chunk_indexes(self, ino: int, first: int) -> set[int]:
        """Every index from `first` on at which a chunk may have a length."""
        stored = self._tree.scan_all(rows.numbered(ino, rows.DATA, first), rows.key(ino, rows.DATA + 1))
        indexes = {rows.number_of(key) for key, _ in stored}
        for changes in self.layers:
            indexes.update(i for i in extents.chunk_indexes(changes.extents.get(ino, [])) if i >= first)
        return indexes

    def read(self, ino: int, start: int, end: int) -> bytes:
        """Exactly the bytes in [start, end), with zeros for holes."""
        parts: list[bytes] = []
        self._gather(parts, ino, start, end, 0)
        return b"".join(parts)

    def _gather(self, parts: list[bytes], ino: int, start: int, end: int, depth: int) -> None:
        if depth == len(self.layers):
            self._gather_stored(parts, ino, start, end)
            return
        for low, data in extents.read(self.layers[depth].extents.get(ino, []), start, end):
            if start < low:
                self._gather_below(parts, ino, start, low, depth)
            parts.append(data)
            start = low + len(data)
        if start < end:
            self._gather_below(parts, ino, start, end, depth)

    def _gather_below(self, parts: list[bytes], ino: int, start: int, end: int, depth: int) -> None:
        visible = max(start, min(end, self.layers[depth].cuts.get(ino, end)))
        if start < visible:
            self._gather(parts, ino, start, visible, depth + 1)
        if visible < end:
            # Not `bytes(n)`, whose pages are unmapped: the kernel fails a reply if we are killed in a fault.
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


def _layer_rows(
    changes: memtable.Layer, age: int, prefix: bytes, low: bytes
) -> Iterator[tuple[bytes, int, Any]]:
    keys = changes.sorted_keys.get(prefix, [])
    for index in range(bisect_left(keys, low), len(keys)):
        yield keys[index], age, changes.rows[keys[index]]
