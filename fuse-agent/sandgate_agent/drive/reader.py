"""A Drive that is open for reading, and the thread that watches `head` for new commits.

The only thing that a reader writes to the store is its hold, which keeps its commits from the collector.
"""

import errno
import logging
import threading
from collections.abc import Callable
from typing import NamedTuple, NoReturn

from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import btree, head, rows
from sandgate_agent.drive.history import holds, marks
from sandgate_agent.drive.ops import reports
from sandgate_agent.drive.transfer import blobs, cache
from sandgate_agent.drive.tree.view import View

logger = logging.getLogger(__name__)

MAX_DIFFERENCES = 200_000
# After this many reads of `head` that found nothing new, they are this many times rarer.
QUIET_POLLS, QUIET_FACTOR = 60, 5


class _Step(NamedTuple):
    """A newer commit to move to, and how it differs from the one that is shown."""

    commit: head.Commit
    changes: reports.Changes
    deleted: set[int]
    restored: set[int]  # inodes that may be pinned, and that a restore has brought back


class Reader:
    """The reading side of `api.Drive`. Callers hold `lock`, except for `close` and `abandon`."""

    def __init__(
        self,
        location: head.DriveLocation,
        settings: options.Options,
        on_commit: Callable[[], None] | None,
        start: reports.Position | None = None,
    ) -> None:
        """`start` is where a dead reader was. Its hold protects those commits until this one has its own."""
        self.on_status: Callable[[], None] | None = None
        self.start_mark = marks.Start(location, settings.sandbox_uid)
        self._hold = holds.Hold(location)
        if start is None:
            live = self._hold.take(lambda: location.live_drive(location.read_head(), settings.born))
            start = reports.Position(born=live.born, commit=live.commit, pinned=[])
        self._source = blobs.BlobSource(
            location,
            cache.DiskCache(settings.cache_dir, settings.cache_limit),
            low_memory=settings.low_memory,
        )
        self.lock = threading.Lock()
        self.view = View(self._source, start.commit, wait=False)
        self.held: dict[int, int] = {}
        self._location, self._born, self._interval = location, start.born, settings.poll_interval
        self._on_commit = on_commit or self._advance_now
        self._next: _Step | None = None
        self._announced = False  # `_next` stays as it is until `advance`
        # For each held inode that was deleted, the last commit that had it.
        self._pinned: dict[int, View] = {}
        for commit, inodes in start.pinned:
            self._pinned.update(dict.fromkeys(inodes, View(self._source, commit, wait=False)))
        self._last_error: str | None = None
        self._stopped = threading.Event()
        threading.Thread(target=self._run, name=f"follow {location}", daemon=True).start()

    def view_of(self, ino: int) -> View:
        return self._pinned.get(ino, self.view)

    def announce(self) -> reports.Changes | None:
        self._announced = self._next is not None
        return self._next.changes if self._next else None

    def advance(self) -> reports.Changes | None:
        step, self._next, self._announced = self._next, None, False
        if step is None:
            return None
        view, commit = self.view, step.commit
        for ino in step.restored & self._pinned.keys():
            del self._pinned[ino]
        if pinned := step.deleted & self.held.keys():
            self._pinned.update(dict.fromkeys(pinned, View(self._source, view.commit, wait=False)))
        view.move_to(commit)
        return step.changes

    def position(self) -> reports.Position:
        pinned: dict[head.Commit, list[int]] = {}
        for ino, view in self._pinned.items():
            pinned.setdefault(view.commit, []).append(ino)
        return reports.Position(born=self._born, commit=self.view.commit, pinned=list(pinned.items()))

    def drop_unheld(self) -> None:
        self._pinned = {ino: view for ino, view in self._pinned.items() if ino in self.held}

    def check_writable(self) -> NoReturn:
        raise errors.Refused(errno.EROFS, f"Drive {self._location} is open for reading")

    def apply(self, change: rows.Change, data: bytes = b"") -> None:
        self.check_writable()

    def on_named(self, ino: int) -> None:
        self.check_writable()

    def on_released(self, ino: int) -> None:
        self._pinned.pop(ino, None)

    def fsync(self, durability: options.Durability) -> None:
        return None

    def status(self) -> reports.Status:
        fault = self._source.damage or self._last_error or self._source.outage
        return reports.Status(used_bytes=self.view.used, unpublished_bytes=0, fault=fault)

    def close(self) -> None:
        self._stopped.set()
        self._hold.drop()
        self._source.clear_memory()

    def abandon(self) -> None:
        self._stopped.set()

    def _advance_now(self) -> None:
        with self.lock:
            self.advance()

    def _run(self) -> None:
        reported, quiet = None, 0
        while not self._stopped.wait(self._interval * (1 if quiet < QUIET_POLLS else QUIET_FACTOR)):
            quiet += 1
            try:
                self._hold.keep(self._roots_in_use())
                if self._poll_head() and not self._stopped.is_set():
                    quiet = 0
                    self._on_commit()
                self.start_mark.note()
                self._last_error = self._source.outage = None
            except Exception as error:
                if str(error) != self._last_error:
                    expected = isinstance(error, errors.DriveError)
                    logger.warning("Cannot follow Drive %s: %s", self._location, error, exc_info=not expected)
                self._last_error = str(error) or repr(error)
            status = self.status()
            if self.on_status and status != reported:
                reported = status
                self.on_status()

    def _roots_in_use(self) -> set[bytes]:
        with self.lock:
            users: list[View | _Step] = [
                self.view,
                *self._pinned.values(),
                *([self._next] if self._next else []),
            ]
            return {user.commit.root for user in users}

    def _read_live_drive(self) -> head.LiveDrive:
        live = self._location.read_live_drive()
        if live.born != self._born:
            # Its inode numbers mean other files, and its permissions were never checked for this reader.
            raise errors.DriveError(f"Drive {self._location} was deleted, and another now has its name")
        return live

    def _poll_head(self) -> bool:
        """Whether there is a commit to advance to."""
        live = self._read_live_drive()
        with self.lock:
            shown, waiting = self.view.commit, self._next
        if live.commit == (waiting.commit if waiting else shown):
            return waiting is not None
        newest = self._hold.take(self._read_live_drive, self._roots_in_use()).commit
        damage = self._source.damage
        try:
            step = self._diff(shown, newest)
        except errors.Damaged:
            # Without a hold, the old commit may have been collected, which is not damage. If the new commit
            # is damaged, the next read reports that again.
            self._source.damage = damage
            step = self._advance_without_diff(newest)
        with self.lock:
            if self.view.commit is shown and not self._announced:
                self._next = step
            return self._next is not None

    def _diff(self, old: head.Commit, new: head.Commit) -> _Step:
        inodes: set[int] = set()
        entries: set[tuple[int, bytes]] = set()
        deleted: set[int] = set()
        for count, (key, present) in enumerate(btree.differences(self._source.page, old.root, new.root)):
            if count >= MAX_DIFFERENCES:
                return self._advance_without_diff(new)
            ino, kind = rows.ino_of(key), key[6]
            inodes.add(ino)
            if kind == rows.ENTRY:
                entries.add((ino, key[rows.PREFIX_BYTES :]))
            elif kind == rows.INODE and not present:
                deleted.add(ino)
        changes = reports.Changes(inodes=frozenset(inodes - {0}), names=frozenset(entries))
        return _Step(new, changes, deleted, inodes - deleted)

    def _advance_without_diff(self, commit: head.Commit) -> _Step:
        """For when the two commits cannot be compared: report that everything has changed."""
        with self.lock:
            held, pinned = set(self.held), set(self._pinned)
        view = View(self._source, commit, wait=True)
        view.inode(rows.ROOT)  # a commit that cannot be read at all is not worth moving to
        missing = {ino for ino in held if view.get(rows.key(ino, rows.INODE)) is None}
        return _Step(commit, reports.Changes(everything=True), missing - pinned, pinned - missing)
