"""Reading all of a commit from the store, and saying what is wrong with it.

Damage to the tree or its data is in the verdict. A `head` or a snapshot that cannot be read, and a store
that does not answer, are errors. The only thing written is a hold, which goes at the end.
"""

import contextlib
import stat
from collections.abc import Callable, Iterator
from typing import Any

import msgspec

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import btree, head, rows
from sandgate_agent.drive.history import gc_barrier, holds, invariants, snapshots
from sandgate_agent.drive.transfer import uncached
from sandgate_agent.store import stores

MAX_FAULTS = 100
MAX_PATH = 1000  # characters of a path in a fault

_AFTER_ALL = b"\xff" * 8


class Verdict(msgspec.Struct, frozen=True, kw_only=True):
    """What a check read, and what it found wrong."""

    files: int  # regular ones
    bytes: int  # of their content that was read and found sound
    faults: list[str]  # at most MAX_FAULTS, and then a line that counts the rest


def drive(store: stores.Store | str, namespace: str, name: str) -> Verdict:
    """Check the published commit. Raises `DriveNotFound`."""
    location = head.locate(store, namespace, name)
    return _verify(location, location.read_live_drive)


def snapshot(store: stores.Store | str, namespace: str, name: str) -> Verdict:
    """Raises `SnapshotNotFound`."""
    location = head.locate_namespace(store, namespace)
    return _verify(location, lambda: snapshots.require(location, name))


def _verify(location: head.NamespaceLocation, source: Callable[[], gc_barrier.Source]) -> Verdict:
    hold = holds.Hold(location)
    try:
        commit = hold.take(source).commit
        return _Walk(location, commit, lambda: hold.keep([commit.root])).run()
    finally:
        hold.drop()


class _Walk:
    """One pass over a commit's rows in key order, which goes on past damage."""

    def __init__(
        self, location: head.NamespaceLocation, commit: head.Commit, renew: Callable[[], None]
    ) -> None:
        self._commit, self._renew = commit, renew
        self._reader = uncached.StoreReader(location)
        self._tree = btree.Tree(self._reader.page, commit.root, wait=True)
        self._faults: list[str] = []
        self._omitted = self._files = self._bytes = self._inodes = self._used = 0
        self._checker: invariants.InodeChecker | None = None
        self._ino = 0  # the inode whose rows are being checked
        self._last_faulty: int | None = None  # one fault for each inode is enough
        self._complete = True  # no row has been lost, so the totals should agree

    def run(self) -> Verdict:
        for key, value in self._rows(self._commit.root, None, b"", _AFTER_ALL):
            if rows.ino_of(key) != self._ino:
                self._finish_inode()
                self._ino = rows.ino_of(key)
            with self._catching_damage(self._ino):
                self._check(key, uncached.decode_row(key, value))
        self._finish_inode()
        with self._catching_damage(rows.ROOT):
            if self._complete and self._get(rows.key(rows.ROOT, rows.INODE)) is None:
                self._fault(rows.ROOT, "the root is missing")
        if self._complete and (self._inodes, self._used) != (self._commit.inodes, self._commit.used_bytes):
            self._fault(rows.ROOT, "the commit's totals are not those of its files")
        rest = [f"and {self._omitted} more"] if self._omitted else []
        return Verdict(files=self._files, bytes=self._bytes, faults=self._faults + rest)

    def _rows(self, ref: bytes, level: int | None, low: bytes, high: bytes) -> Iterator[tuple[bytes, bytes]]:
        self._renew()
        try:
            page = self._reader.page(ref)
            keys = [*page.keys, high]
            in_place = level is None or (page.level == level and keys[0] == low)
            if not in_place or keys != sorted(set(keys)):
                raise errors.Damaged("a page is out of order")
        except errors.Damaged as error:
            self._complete = False
            self._fault(max(rows.ROOT, rows.ino_of(low)), f"rows from here on are lost: {error}")
            self._checker = None
            return
        if not page.level:
            yield from zip(page.keys, page.values, strict=True)
            return
        for index, child in enumerate(page.values):
            yield from self._rows(child, page.level - 1, keys[index], keys[index + 1])

    def _check(self, key: bytes, row: rows.Row) -> None:
        if isinstance(row, rows.Inode):
            self._inodes += 1
            self._files += stat.S_ISREG(row.mode)
            self._used += row.allocated + row.xattr_bytes
            self._checker = invariants.InodeChecker(self._get, row)
            self._report(self._checker.start(self._ino, self._commit))
        elif (self._ino, key[6]) == (0, rows.ORPHAN):
            if self._get(rows.key(rows.number_of(key), rows.INODE)) is None:
                self._fault(rows.number_of(key), "it is listed as unlinked, but does not exist")
        elif self._checker is not None:
            self._report(self._checker.add(key, row))
        elif self._complete:
            self._fault(self._ino, "it has rows, but does not exist")
        if isinstance(row, rows.Chunk):
            self._renew()
            if len(self._reader.blob(row.ref)) != row.length:
                raise errors.Damaged(f"chunk {rows.number_of(key)} is not of the length recorded")
            self._bytes += row.length

    def _finish_inode(self) -> None:
        if self._checker is not None:
            self._report(self._checker.finish())
        self._checker = None

    def _get(self, key: bytes) -> Any:
        value = self._tree.get(key)
        return None if value is None else uncached.decode_row(key, value)

    @contextlib.contextmanager
    def _catching_damage(self, ino: int) -> Iterator[None]:
        try:
            yield
        except errors.Damaged as error:
            self._fault(ino, str(error))
        except OverflowError:
            self._fault(ino, "it has a number that is out of range")

    def _report(self, problems: Iterator[str]) -> None:
        for problem in problems:
            self._fault(self._ino, problem)

    def _fault(self, ino: int, problem: str) -> None:
        if ino == self._last_faulty:
            return
        self._last_faulty = ino
        if len(self._faults) < MAX_FAULTS:
            self._faults.append(f"{self._path(ino)}: {problem}")
        else:
            self._omitted += 1

    def _path(self, ino: int) -> str:
        path = ""
        with contextlib.suppress(errors.Damaged, OverflowError):
            while ino != rows.ROOT and len(path) < MAX_PATH:
                inode = self._get(rows.key(ino, rows.INODE))
                if inode is None or not inode.nlink:
                    break
                path, ino = f"/{_printable(inode.name)}{path}", inode.parent
        return (path or "/") if ino == rows.ROOT else f"inode {ino}{path}"


def _printable(name: bytes) -> str:
    text = name.replace(b"\\", b"\\\\").decode(errors="backslashreplace")
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
