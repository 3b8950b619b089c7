"""Checks everything that a directory's rename would carry: each name must be rw at its old and new path.

The walk skips subtrees where everything is writable at both ends. It may still be long, or wait for the
store, so it keeps its progress between attempts and lets other requests run. Names that those requests add
are queued for it, and the rename happens in the same attempt that finds the queue empty.
"""

import dataclasses
import errno
import stat
import weakref

from sandgate.rules import policy
from sandgate_agent.drive import api
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.vfs import guard as guards

EXCHANGE = 2
MAX_ENTRIES_PER_ATTEMPT = 2000


@dataclasses.dataclass
class Move:
    """One rename request, through all its attempts."""

    parent: int
    name: bytes
    new_parent: int
    new_name: bytes
    flags: int
    checks: dict[int, "SubtreeCheck"] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Obstacle:
    """A name that may not be moved, and the verdict that forbids it."""

    source: bytes
    target: bytes
    verdict: policy.Verdict


def find_obstacle(inode: rows.Inode, source: guards.Location, target: guards.Location) -> Obstacle | None:
    """What forbids giving this one inode the target's name."""
    for location in (source, target):
        if location.verdict.level is not policy.Level.WRITE:
            return Obstacle(source.path, target.path, location.verdict)
    if stat.S_ISLNK(inode.mode) and target.position.no_symlink:
        return Obstacle(source.path, target.path, target.position.no_symlink)
    return None


@dataclasses.dataclass
class _Task:
    """A directory, or one entry of it, that is still to be checked."""

    directory: int
    source: guards.Location
    target: guards.Location
    name: bytes | None = None  # just this entry
    offset: int = 0
    end: int | None = None


class SubtreeCheck:
    """The progress of checking one directory's contents for one rename."""

    def __init__(self, source: guards.Location, target: guards.Location) -> None:
        self.source, self.target = source, target
        self.visited: set[int] = set()
        self.tasks: list[_Task] = []

    def enter(self, inode: rows.Inode, source: guards.Location, target: guards.Location) -> None:
        if stat.S_ISDIR(inode.mode) and not (source.position.all_writable and target.position.all_writable):
            self.visited.add(inode.ino)
            self.tasks.append(_Task(inode.ino, source, target, end=inode.next_offset))

    def advance(self, drive: api.Drive) -> Obstacle | None:
        """Check more entries. Raises `WouldBlock` if some are left, so that other requests can run."""
        seen = 0
        while self.tasks:
            if seen >= MAX_ENTRIES_PER_ATTEMPT:
                raise errors.WouldBlock("other requests get a turn", lambda: None)
            task = self.tasks[-1]
            entries = _next_entries(drive, task)
            if task.name is not None or not entries:
                self.tasks.pop()
            seen += 1 + len(entries)
            for name, inode in entries:
                source, target = task.source.child(name), task.target.child(name)
                if found := find_obstacle(inode, source, target):
                    return found
                self.enter(inode, source, target)
        return None


class MoveChecker:
    """The checks under way under one set of rules. Each lives only as long as its request."""

    def __init__(self, drive: api.Drive, guard: guards.Guard) -> None:
        self._drive = drive
        self._guard = guard
        self._checks: weakref.WeakSet[SubtreeCheck] = weakref.WeakSet()

    def check(
        self, move: Move, inode: rows.Inode, source: guards.Location, target: guards.Location
    ) -> Obstacle | None:
        found = find_obstacle(inode, source, target)
        if found or not stat.S_ISDIR(inode.mode):
            return found
        check = move.checks.get(inode.ino)
        if check is None or check not in self._checks or check.target.path != target.path:
            check = move.checks[inode.ino] = SubtreeCheck(source, target)
            check.enter(inode, source, target)
            self._checks.add(check)
        return check.advance(self._drive)

    def name_added(self, parent: int, name: bytes, path: bytes) -> None:
        """Queue a new name for every check of a directory above it."""
        if not self._checks:
            return
        directory = path[: -len(name) - 1]
        for check in self._checks:
            if path.startswith(check.source.path + b"/"):
                target = check.target.path + directory[len(check.source.path) :]
                check.tasks.append(
                    _Task(parent, self._guard.at_path(directory), self._guard.at_path(target), name)
                )

    def directory_moved(self, path: bytes) -> None:
        """Checks at or beneath a directory that has moved must start again."""
        for check in list(self._checks):
            if (check.source.path + b"/").startswith(path + b"/"):
                self._checks.discard(check)


def _next_entries(drive: api.Drive, task: _Task) -> list[tuple[bytes, rows.Inode]]:
    try:
        if task.name is not None:
            inode = drive.lookup(task.directory, task.name)
            return [(task.name, inode)] if inode else []
        batch = drive.listdir(task.directory, task.offset, end=task.end)
    except errors.Refused as error:
        if error.errno in (errno.ESTALE, errno.ENOENT):  # removed since it was queued
            return []
        raise
    if batch:
        task.offset = batch[-1].offset
    return [(entry.name, entry.inode) for entry in batch]
