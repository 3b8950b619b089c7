"""Checks all that a directory's rename would carry: each name must be rw where it is and where it lands.

The walk skips subtrees that no rule tells apart. It may still be long, or wait for the store, so it keeps
its progress between attempts and lets other requests in. Names that those add are queued for it, and the
rename happens in the same attempt that finds the queue empty.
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
ENTRIES_A_TURN = 2000


@dataclasses.dataclass
class Move:
    """One rename request, through all its attempts."""

    parent: int
    name: bytes
    new_parent: int
    new_name: bytes
    flags: int
    surveys: dict[int, "Survey"] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Obstacle:
    source: bytes
    target: bytes
    verdict: policy.Verdict


def obstacle(inode: rows.Inode, source: guards.Place, target: guards.Place) -> Obstacle | None:
    """What forbids giving this one inode the target's name."""
    for place in (source, target):
        if place.verdict.level is not policy.Level.WRITE:
            return Obstacle(source.path, target.path, place.verdict)
    if stat.S_ISLNK(inode.mode) and target.position.no_symlink:
        return Obstacle(source.path, target.path, target.position.no_symlink)
    return None


@dataclasses.dataclass
class _Task:
    directory: int
    source: guards.Place
    target: guards.Place
    name: bytes | None = None  # just this entry
    offset: int = 0
    end: int | None = None


class Survey:
    def __init__(self, source: guards.Place, target: guards.Place) -> None:
        self.source, self.target = source, target
        self.visited: set[int] = set()
        self.tasks: list[_Task] = []

    def enter(self, inode: rows.Inode, source: guards.Place, target: guards.Place) -> None:
        if stat.S_ISDIR(inode.mode) and not (source.position.all_writable and target.position.all_writable):
            self.visited.add(inode.ino)
            self.tasks.append(_Task(inode.ino, source, target, end=inode.next_offset))

    def go_on(self, drive: api.Drive) -> Obstacle | None:
        seen = 0
        while self.tasks:
            if seen >= ENTRIES_A_TURN:
                raise errors.WouldBlock("other requests get a turn", lambda: None)
            task = self.tasks[-1]
            entries = _next_entries(drive, task)
            if task.name is not None or not entries:
                self.tasks.pop()
            seen += 1 + len(entries)
            for name, inode in entries:
                source, target = task.source.child(name), task.target.child(name)
                if found := obstacle(inode, source, target):
                    return found
                self.enter(inode, source, target)
        return None


class Surveyor:
    """The surveys under way under one set of rules. Each lives only as long as its request."""

    def __init__(self, drive: api.Drive, guard: guards.Guard) -> None:
        self._drive = drive
        self._guard = guard
        self._surveys: weakref.WeakSet[Survey] = weakref.WeakSet()

    def check(
        self, move: Move, inode: rows.Inode, source: guards.Place, target: guards.Place
    ) -> Obstacle | None:
        found = obstacle(inode, source, target)
        if found or not stat.S_ISDIR(inode.mode):
            return found
        survey = move.surveys.get(inode.ino)
        if survey is None or survey not in self._surveys or survey.target.path != target.path:
            survey = move.surveys[inode.ino] = Survey(source, target)
            survey.enter(inode, source, target)
            self._surveys.add(survey)
        return survey.go_on(self._drive)

    def added(self, parent: int, name: bytes, path: bytes) -> None:
        if not self._surveys:
            return
        directory = path[: -len(name) - 1]
        for survey in self._surveys:
            if path.startswith(survey.source.path + b"/"):
                target = survey.target.path + directory[len(survey.source.path) :]
                survey.tasks.append(_Task(parent, self._guard.at(directory), self._guard.at(target), name))

    def moved(self, path: bytes) -> None:
        """Surveys at or beneath a directory that has moved must start again."""
        for survey in list(self._surveys):
            if (survey.source.path + b"/").startswith(path + b"/"):
                self._surveys.discard(survey)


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
