"""Many changes to a commit at once, with files from another commit. No file data is read or copied."""

import errno

import msgspec
from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.format.rows import Inode
from sandgate_agent.drive.ops import reports
from sandgate_agent.drive.tree.stored import Link, StoredTree, is_directory

# The rows are all in memory. Only the chunks of some hundreds of GiB come to this many.
MAX_ROWS = 2_000_000


class Edited(msgspec.Struct, frozen=True, kw_only=True):
    """The rows that make the new commit from the old one."""

    rows: dict[bytes, bytes | None]
    next_inode: int
    inodes: int
    used_bytes: int
    # What lost its last name is an orphan, since it may be open. A revived one was an orphan, and has a name.
    orphans: tuple[Inode, ...]
    revived: tuple[int, ...]
    changes: reports.Changes


class TreeEditor:
    """The caller keeps the tree whole: it empties a directory before it detaches it."""

    def __init__(self, tree: StoredTree, *, now: int, next_inode: int = 0) -> None:
        self._tree, self._now = tree, now
        self._next_inode = max(next_inode, tree.commit.next_inode)
        self._stored: dict[int, rows.Inode | None] = {}
        self._inodes: dict[int, rows.Inode] = {}
        self._links: dict[int, dict[Link, None]] = {}
        self._old_entries: dict[Link, rows.Entry] = {}
        self._new_entries: dict[Link, rows.Entry] = {}
        self._rows: dict[bytes, rows.Row | None] = {}
        self._filled: set[int] = set()

    def inode(self, ino: int) -> rows.Inode | None:
        return self._inodes.get(ino) or self._stored_inode(ino)

    def has_name(self, ino: int) -> bool:
        return ino == rows.ROOT or bool(self._links_of(ino))

    def new_number(self) -> int:
        if self._next_inode > rows.MAX_INODE:
            raise errors.Refused(errno.ENOSPC, "the Drive has used every inode number")
        self._next_inode += 1
        return self._next_inode - 1

    def detach(self, parent: int, name: bytes) -> None:
        entry = self._tree.entry(parent, name)
        assert entry is not None
        self._old_entries[parent, name] = entry
        del self._links_of(entry.ino)[parent, name]
        self._count(parent, entry.ino, -1)

    def attach(self, parent: int, name: bytes, ino: int) -> None:
        """A name that was detached keeps its place in a listing."""
        if old := self._old_entries.get((parent, name)):
            offset = old.offset
        else:
            directory = self._existing(parent)
            offset = directory.next_offset
            self._inodes[parent] = replace(directory, next_offset=offset + 1)
        self._new_entries[parent, name] = rows.Entry(ino, offset)
        self._links_of(ino)[parent, name] = None
        self._count(parent, ino, 1)

    def fill(self, ino: int, source: StoredTree, model: rows.Inode) -> None:
        """Give this number the attributes and content of an inode of `source`. It keeps its names."""
        old, stored = self.inode(ino), self._stored_inode(ino)
        if is_directory(model):
            like = old or replace(model, size=0, nlink=2, next_offset=rows.FIRST_OFFSET)
            model = replace(model, size=like.size, nlink=like.nlink, next_offset=like.next_offset)
        self._inodes[ino] = replace(
            model, ino=ino, parent=old.parent if old else 0, name=old.name if old else b""
        )
        self._filled.add(ino)
        xattrs = source.xattrs(model)
        if xattrs != (self._tree.xattrs(stored) if stored else {}):
            self._rows[rows.key(ino, rows.XATTRS)] = rows.Xattrs(xattrs) if xattrs else None
        before, after = self._tree.chunks(stored) if stored else {}, source.chunks(model)
        for index in before.keys() | after.keys():
            if before.get(index) != after.get(index):
                self._rows[rows.numbered_key(ino, rows.DATA, index)] = after.get(index)
        if len(self._rows) > MAX_ROWS:
            raise errors.Refused(errno.EFBIG, "the changed files are too large for one step; choose fewer")

    def finish(self) -> Edited:
        names = self._write_entries()
        for parent in {parent for parent, _ in names} - self._filled:
            self._inodes[parent] = replace(self._existing(parent), mtime_ns=self._now, ctime_ns=self._now)
        for ino in self._links:
            self._write_links(ino)
        commit, used, count = self._tree.commit, 0, 0
        orphans, revived = [], []
        for ino, new in self._inodes.items():
            old = self._stored_inode(ino)
            if new == old:
                continue
            self._rows[rows.key(ino, rows.INODE)] = new
            used += new.allocated + new.xattr_bytes - (old.allocated + old.xattr_bytes if old else 0)
            count += old is None
            if old and old.nlink and not new.nlink:
                orphans.append(old)
                self._rows[rows.numbered_key(0, rows.ORPHAN, ino)] = rows.KeyOnly()
            elif old and new.nlink and not old.nlink:
                revived.append(ino)
                self._rows[rows.numbered_key(0, rows.ORPHAN, ino)] = None
        return Edited(
            rows={key: None if row is None else rows.encode(row) for key, row in self._rows.items()},
            next_inode=self._next_inode,
            inodes=commit.inodes + count,
            used_bytes=commit.used_bytes + used,
            orphans=tuple(orphans),
            revived=tuple(revived),
            changes=reports.Changes(inodes=frozenset(map(rows.ino_of, self._rows)) - {0}, names=names),
        )

    def _write_entries(self) -> frozenset[Link]:
        """Returns the names that now mean something else."""
        changed = []
        for link in self._old_entries.keys() | self._new_entries.keys():
            (parent, name), old, new = link, self._old_entries.get(link), self._new_entries.get(link)
            if old != new and (either := new or old):
                changed.append(link)
                self._rows[rows.key(parent, rows.ENTRY) + name] = new
                slot = rows.Slot(new.ino, name) if new else None
                self._rows[rows.numbered_key(parent, rows.SLOT, either.offset)] = slot
        return frozenset(changed)

    def _write_links(self, ino: int) -> None:
        inode, stored, links = self.inode(ino), self._stored_inode(ino), self._links[ino]
        before = self._tree.links(stored) if stored else []
        if inode is None or (links.keys() == set(before) and ino not in self._filled):
            return
        # An orphan keeps its last name.
        own = (inode.parent, inode.name)
        own = own if own in links else next(iter(links), own)
        further, were_further = links.keys() - {own}, set(before[1:])
        for link in further ^ were_further:
            self._rows[rows.link_key(ino, *link)] = rows.KeyOnly() if link in further else None
        self._inodes[ino] = replace(
            inode,
            parent=own[0],
            name=own[1],
            nlink=inode.nlink if links and is_directory(inode) else len(links),
            ctime_ns=inode.ctime_ns if ino in self._filled else self._now,
        )

    def _count(self, parent: int, child: int, step: int) -> None:
        directory = self._existing(parent)
        self._inodes[parent] = replace(
            directory,
            size=directory.size + step,
            nlink=directory.nlink + step * is_directory(self.inode(child)),
        )

    def _links_of(self, ino: int) -> dict[Link, None]:
        if ino not in self._links:
            stored = self._stored_inode(ino)
            self._links[ino] = dict.fromkeys(self._tree.links(stored) if stored else ())
        return self._links[ino]

    def _existing(self, ino: int) -> rows.Inode:
        found = self.inode(ino)
        assert found is not None
        return found

    def _stored_inode(self, ino: int) -> rows.Inode | None:
        if ino not in self._stored:
            self._stored[ino] = self._tree.inode(ino) if ino < self._tree.commit.next_inode else None
        return self._stored[ino]
