"""What must be true of a commit's rows. Each check looks up the few others that it needs, and keeps none."""

import stat
from collections.abc import Callable, Iterator
from typing import Any

from sandgate_agent.drive.format import head, rows

Get = Callable[[bytes], Any]


class InodeChecker:
    """Checks the rows of one inode as they pass, in key order. Each method yields what is wrong."""

    def __init__(self, get: Get, inode: rows.Inode) -> None:
        self._get, self.inode = get, inode
        self._is_directory = stat.S_ISDIR(inode.mode)
        self._allocated = self._xattr_bytes = self._entries = self._slots = self._subdirectories = (
            self._links
        ) = 0

    def start(self, ino: int, commit: head.Commit) -> Iterator[str]:
        inode = self.inode
        if inode.ino != ino or not 0 < ino < commit.next_inode:
            yield f"its number, {inode.ino}, is wrong"
        if (not inode.nlink) != (self._get(rows.numbered_key(0, rows.ORPHAN, ino)) is not None):
            yield "its link count disagrees with the list of unlinked files"
        if ino == rows.ROOT:
            if not self._is_directory:
                yield "the root is not a directory"
        elif inode.nlink:
            yield from self._link(inode.parent, inode.name)
            if self._is_directory and not self._reaches_root():
                yield "it cannot be reached from the root"

    def add(self, key: bytes, row: rows.Row) -> Iterator[str]:
        inode = self.inode
        if isinstance(row, rows.Chunk):
            self._allocated += row.length
            end = rows.number_of(key) * rows.CHUNK + row.length
            if not stat.S_ISREG(inode.mode) or not 0 < row.length <= rows.CHUNK or end > inode.size:
                yield f"chunk {rows.number_of(key)} lies outside it"
        elif isinstance(row, rows.Xattrs):
            self._xattr_bytes = sum(len(name) + len(value) for name, value in row.values.items())
        elif isinstance(row, rows.Entry):
            yield from self._entry(key[rows.PREFIX_BYTES :], row)
        elif isinstance(row, rows.Slot):
            self._slots += 1
        elif key[6] != rows.LINK or rows.link_of(key) == (inode.parent, inode.name):
            yield "it has a row that repeats a name, or is out of place"
        else:
            yield from self._link(*rows.link_of(key))

    def finish(self) -> Iterator[str]:
        inode = self.inode
        if (inode.allocated, inode.xattr_bytes) != (self._allocated, self._xattr_bytes):
            yield "its content or its attributes are not of the size recorded"
        if not self._entries == self._slots == (inode.size if self._is_directory else 0):
            yield "its entries, its listing and its size disagree"
        expected = 2 + self._subdirectories if self._is_directory and inode.nlink else self._links
        if inode.nlink != expected or (self._is_directory and self._links > 1):
            yield f"its link count is {inode.nlink}, which its names do not bear out"

    def _link(self, parent: int, name: bytes) -> Iterator[str]:
        self._links += 1
        entry = self._get(rows.key(parent, rows.ENTRY) + name)
        if entry is None or entry.ino != self.inode.ino:
            yield f"directory {parent} does not have it as {name!r}"

    def _entry(self, name: bytes, entry: rows.Entry) -> Iterator[str]:
        ino = self.inode.ino
        self._entries += 1
        listed = rows.FIRST_OFFSET <= entry.offset < self.inode.next_offset
        if not listed or self._get(rows.numbered_key(ino, rows.SLOT, entry.offset)) != rows.Slot(
            entry.ino, name
        ):
            yield f"its entry {name!r} is not in its listing"
        child = self._get(rows.key(entry.ino, rows.INODE))
        if child is None or not child.nlink:
            yield f"its entry {name!r} leads nowhere"
            return
        self._subdirectories += stat.S_ISDIR(child.mode)
        if (child.parent, child.name) != (ino, name) and not self._get(rows.link_key(entry.ino, ino, name)):
            yield f"its entry {name!r} leads to an inode that does not have that name"

    def _reaches_root(self) -> bool:
        # Brent's method: a loop is found without remembering the way.
        inode, landmark, steps = self.inode, self.inode.ino, 0
        while inode.parent != rows.ROOT:
            inode = self._get(rows.key(inode.parent, rows.INODE))
            if inode is None or inode.ino == landmark:
                return False
            steps += 1
            if steps.bit_count() == 1:
                landmark = inode.ino
        return True
