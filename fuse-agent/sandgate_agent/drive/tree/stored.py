"""Reading one commit, for work that can wait for the store."""

import stat
from collections.abc import Iterator

from sandgate_agent.drive.format import btree, head, rows
from sandgate_agent.drive.transfer import blobs
from sandgate_agent.drive.tree.view import View

Link = tuple[int, bytes]


class StoredTree:
    """The files of a commit, by inode number."""

    def __init__(self, source: blobs.BlobSource, commit: head.Commit) -> None:
        self.source, self.commit = source, commit
        self._rows = btree.Tree(source.page, commit.root, wait=True)

    def inode(self, ino: int) -> rows.Inode | None:
        """Also one that has no name."""
        row = self._row(rows.key(ino, rows.INODE))
        return row if isinstance(row, rows.Inode) else None

    def entry(self, parent: int, name: bytes) -> rows.Entry | None:
        row = self._row(rows.key(parent, rows.ENTRY) + name)
        return row if isinstance(row, rows.Entry) else None

    def child(self, parent: rows.Inode | None, name: bytes) -> rows.Inode | None:
        """None also if `parent` is no directory."""
        found = self.entry(parent.ino, name) if parent and is_directory(parent) and parent.size else None
        return self.inode(found.ino) if found else None

    def names(self, directory: rows.Inode | None) -> Iterator[bytes]:
        if directory and is_directory(directory):
            yield from (key[rows.PREFIX_BYTES :] for key, _ in self._scan(directory.ino, rows.ENTRY))

    def links(self, inode: rows.Inode) -> list[Link]:
        if not inode.nlink or inode.ino == rows.ROOT:
            return []
        more = self._scan(inode.ino, rows.LINK) if inode.nlink > 1 and not is_directory(inode) else ()
        return [(inode.parent, inode.name), *(rows.link_of(key) for key, _ in more)]

    def xattrs(self, inode: rows.Inode) -> dict[bytes, bytes]:
        row = self._row(rows.key(inode.ino, rows.XATTRS)) if inode.xattr_bytes else None
        return row.values if isinstance(row, rows.Xattrs) else {}

    def chunks(self, inode: rows.Inode) -> dict[int, rows.Chunk]:
        """By index."""
        found = self._scan(inode.ino, rows.DATA) if inode.allocated else ()
        decoded = ((rows.number_of(key), rows.decode(value)) for key, value in found)
        return {index: row for index, row in decoded if isinstance(row, rows.Chunk)}

    def read(self, inode: rows.Inode, start: int, end: int) -> bytes:
        return View(self.source, self.commit, wait=True).read(inode.ino, start, min(end, inode.size))

    def _row(self, key: bytes) -> rows.Row | None:
        value = self._rows.get(key)
        return None if value is None else rows.decode(value)

    def _scan(self, ino: int, kind: int) -> Iterator[tuple[bytes, bytes]]:
        return self._rows.scan(rows.key(ino, kind), rows.key(ino, kind + 1))


def is_directory(inode: rows.Inode | None) -> bool:
    return inode is not None and stat.S_ISDIR(inode.mode)
