"""Which paths differ between two commits, beneath one directory."""

import functools
import itertools
import stat
from collections.abc import Iterator
from typing import NamedTuple

from sandgate_agent.drive.format import btree, head, rows
from sandgate_agent.drive.ops import directory_ops
from sandgate_agent.drive.transfer import blobs
from sandgate_agent.drive.tree.view import View

Path = tuple[bytes, ...]

_CACHED_PATHS = 4096


class Change(NamedTuple):
    """A path that was deleted, or else added or modified."""

    path: Path  # from the directory
    deleted: bool


def differ_by_more(source: blobs.BlobSource, old: head.Commit, new: head.Commit, limit: int) -> bool:
    """Whether more than `limit` rows differ. Raises `Damaged` if the old commit has been collected."""
    return any(itertools.islice(btree.differences(source.page, old.root, new.root), limit, None))


def between(source: blobs.BlobSource, old: head.Commit, new: head.Commit, top: Path) -> Iterator[Change]:
    """The changes beneath `top`.

    Deletions come first, and that of a directory covers all beneath it. A directory that was moved in is
    listed with all its contents.
    """
    before, after = _CommitTree(source, old, top), _CommitTree(source, new, top)
    if before.top != after.top:
        if before.top is not None:
            yield Change((), deleted=True)
        if after.top is not None:
            yield Change((), deleted=False)
            yield from after.beneath(after.top, ())
        return
    if after.top is None:
        return

    def keys(*kinds: int) -> Iterator[tuple[int, int, bytes]]:
        for key, _ in btree.differences(source.page, old.root, new.root):
            if key[6] in kinds:
                yield rows.ino_of(key), key[6], key[rows.PREFIX_BYTES :]

    for parent, _, name in keys(rows.ENTRY):
        was, now = before.entry(parent, name), after.entry(parent, name)
        if was is None or (now and (now.ino == was.ino or not (_is_directory(was) or _is_directory(now)))):
            continue
        if (path := before.path(parent)) is not None:
            yield Change((*path, name), deleted=True)

    for ino, kind, name in keys(rows.INODE, rows.ENTRY):
        if kind == rows.ENTRY:
            was, now = before.entry(ino, name), after.entry(ino, name)
            if now and (was is None or was.ino != now.ino) and (path := after.path(ino)) is not None:
                yield Change((*path, name), deleted=False)
                if _is_directory(now) and before.inode(now.ino):
                    yield from after.beneath(now.ino, (*path, name))
        elif (was := before.inode(ino)) and (now := after.inode(ino)) and _is_modified(was, now):
            if ino == after.top:
                yield Change((), deleted=False)
            for parent, link in directory_ops.links(after.view, now):
                same = before.entry(parent, link)
                if same and same.ino == ino and (path := after.path(parent)) is not None:
                    yield Change((*path, link), deleted=False)


class _CommitTree:
    """One of the two commits, seen from the directory `top`."""

    def __init__(self, source: blobs.BlobSource, commit: head.Commit, top: Path) -> None:
        self.view = View(source, commit, wait=True)
        self.top: int | None = rows.ROOT
        for name in top:
            found = self.entry(self.top, name) if self.top else None
            self.top = found.ino if found and _is_directory(found) else None
        self.path = functools.lru_cache(_CACHED_PATHS)(self._path_of)

    def inode(self, ino: int) -> rows.Inode | None:
        inode: rows.Inode | None = self.view.get(rows.key(ino, rows.INODE))
        return inode if inode and inode.nlink else None

    def entry(self, parent: int, name: bytes) -> rows.Inode | None:
        entry: rows.Entry | None = self.view.get(rows.key(parent, rows.ENTRY) + name)
        return None if entry is None else self.view.inode(entry.ino)

    def beneath(self, ino: int, path: Path) -> Iterator[Change]:
        names, stack = list(path), [self.view.scan(ino, rows.SLOT)]
        while stack:
            found = next(stack[-1], None)
            del names[len(path) + len(stack) - 1 :]
            if found is None:
                stack.pop()
                continue
            slot: rows.Slot = found[1]
            names.append(slot.name)
            yield Change(tuple(names), deleted=False)
            if _is_directory(self.view.inode(slot.ino)):
                stack.append(self.view.scan(slot.ino, rows.SLOT))

    def _path_of(self, ino: int) -> Path | None:
        """None for a directory that is not beneath the top."""
        names = []
        while ino != self.top:
            if ino == rows.ROOT:
                return None
            inode = self.view.inode(ino)
            names.append(inode.name)
            ino = inode.parent
        return tuple(reversed(names))


def _is_directory(inode: rows.Inode) -> bool:
    return stat.S_ISDIR(inode.mode)


def _is_modified(was: rows.Inode, now: rows.Inode) -> bool:
    """A directory's times are ignored: they move with every entry, and the entry is reported itself."""
    return not _is_directory(now) or (was.mode, was.uid, was.gid) != (now.mode, now.uid, now.gid)
