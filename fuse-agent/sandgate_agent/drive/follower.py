"""A reader's state, and the thread that watches `head` for it. A reader writes nothing to the store."""

import errno
import logging
import threading
from collections.abc import Callable
from typing import NamedTuple, NoReturn

from sandgate_agent.drive import blobs, cache, errors, head, options, reports, rows, tree
from sandgate_agent.drive.view import View

logger = logging.getLogger(__name__)

MAX_DIFFERENCES = 200_000


class _Step(NamedTuple):
    commit: head.Commit
    changes: reports.Changes
    deleted: set[int]


class Follower:
    """Callers hold `lock`, except for `close` and `abandon`."""

    def __init__(
        self, place: head.Place, settings: options.Options, on_commit: Callable[[], None] | None
    ) -> None:
        living = place.living(place.read())
        self._source = blobs.Blobs(place, cache.Directory(settings.cache_dir, settings.cache_limit))
        self.lock = threading.Lock()
        self.view = View(self._source, living.commit, wait=False)
        self.holds: dict[int, int] = {}
        self._place, self._born, self._interval = place, living.born, settings.poll_interval
        self._on_commit = on_commit or self._advance_alone
        self._next: _Step | None = None
        self._pinned: dict[int, View] = {}  # for a held inode that was deleted, the last commit that had it
        self._trouble: str | None = None
        self._stopped = threading.Event()
        threading.Thread(target=self._run, name=f"follow {place}", daemon=True).start()

    def view_of(self, ino: int) -> View:
        return self._pinned.get(ino, self.view)

    def advance(self) -> reports.Changes | None:
        step, self._next = self._next, None
        if step is None:
            return None
        view, commit = self.view, step.commit
        for ino in step.changes.inodes & self._pinned.keys():  # a restore has brought it back
            del self._pinned[ino]
        if pinned := step.deleted & self.holds.keys():
            self._pinned.update(dict.fromkeys(pinned, View(self._source, view.commit, wait=False)))
        view.rebase(commit)
        view.used, view.inodes, view.next_inode = commit.used_bytes, commit.inodes, commit.next_inode
        return step.changes

    def check_writable(self) -> NoReturn:
        raise errors.Refused(errno.EROFS, f"Drive {self._place} is open for reading")

    def apply(self, change: rows.Change, data: bytes = b"") -> None:
        self.check_writable()

    def released(self, ino: int) -> None:
        self._pinned.pop(ino, None)

    def fsync(self, durability: options.Durability) -> None:
        return None

    def status(self) -> reports.Status:
        fault = self._source.damage or self._trouble or self._source.outage
        return reports.Status(used_bytes=self.view.used, unpublished_bytes=0, fault=fault)

    def close(self) -> None:
        self._stopped.set()

    def abandon(self) -> None:
        self._stopped.set()

    def _advance_alone(self) -> None:
        with self.lock:
            self.advance()

    def _run(self) -> None:
        while not self._stopped.wait(self._interval):
            try:
                if self._look() and not self._stopped.is_set():
                    self._on_commit()
                self._trouble = self._source.outage = None
            except Exception as error:
                if str(error) != self._trouble:
                    expected = isinstance(error, errors.DriveError)
                    logger.warning("Cannot follow Drive %s: %s", self._place, error, exc_info=not expected)
                self._trouble = str(error) or repr(error)

    def _look(self) -> bool:
        """Whether there is a commit to advance to."""
        living = self._place.living(self._place.read())
        if living.born != self._born:
            # Its inode numbers mean other files, and its permissions were never checked for this reader.
            raise errors.DriveError(f"Drive {self._place} was deleted, and another now has its name")
        with self.lock:
            shown, waiting = self.view.commit, self._next
        if living.commit == (waiting.commit if waiting else shown):
            return waiting is not None
        step = self._compare(shown, living.commit)
        with self.lock:
            if self.view.commit is shown:
                self._next = step
            return self._next is not None

    def _compare(self, old: head.Commit, new: head.Commit) -> _Step:
        inodes: set[int] = set()
        entries: set[tuple[int, bytes]] = set()
        deleted: set[int] = set()
        for count, (key, present) in enumerate(tree.differences(self._source.page, old.root, new.root)):
            if count >= MAX_DIFFERENCES:
                return _Step(new, reports.Changes(everything=True), self._held_but_missing(new))
            ino, kind = rows.ino_of(key), key[6]
            inodes.add(ino)
            if kind == rows.ENTRY:
                entries.add((ino, key[rows.PREFIX_BYTES :]))
            elif kind == rows.INODE and not present:
                deleted.add(ino)
        return _Step(new, reports.Changes(inodes=frozenset(inodes - {0}), names=frozenset(entries)), deleted)

    def _held_but_missing(self, commit: head.Commit) -> set[int]:
        with self.lock:
            held = self.holds.keys() - self._pinned.keys()
        view = View(self._source, commit, wait=True)
        return {ino for ino in held if view.get(rows.key(ino, rows.INODE)) is None}
