"""A reader's state, and the thread that watches `head` for it. All that it writes is its hold."""

import errno
import logging
import threading
from collections.abc import Callable
from typing import NamedTuple, NoReturn

from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import btree, head, rows
from sandgate_agent.drive.history import holds
from sandgate_agent.drive.ops import herald, reports
from sandgate_agent.drive.transfer import blobs, cache
from sandgate_agent.drive.tree.view import View

logger = logging.getLogger(__name__)

MAX_DIFFERENCES = 200_000


class _Step(NamedTuple):
    commit: head.Commit
    changes: reports.Changes
    deleted: set[int]
    returned: set[int]  # inodes that may be pinned, and that a restore has brought back


class Follower:
    """Callers hold `lock`, except for `close` and `abandon`."""

    def __init__(
        self,
        place: head.DriveLocation,
        settings: options.Options,
        on_commit: Callable[[], None] | None,
        start: reports.Position | None = None,
    ) -> None:
        """The hold of the reader that was at `start` keeps its commits until this one has written its own."""
        self.herald = herald.Herald()
        self._hold = holds.Hold(place)
        if start is None:
            living = self._hold.take(lambda: place.live_drive(place.read_head(), settings.born))
            start = reports.Position(born=living.born, commit=living.commit, pinned=[])
        self._source = blobs.BlobSource(
            place, cache.DiskCache(settings.cache_dir, settings.cache_limit), low_memory=settings.low_memory
        )
        self.lock = threading.Lock()
        self.view = View(self._source, start.commit, wait=False)
        self.holds: dict[int, int] = {}
        self._place, self._born, self._interval = place, start.born, settings.poll_interval
        self._on_commit = on_commit or self._advance_alone
        self._next: _Step | None = None
        self._pinned: dict[int, View] = {}  # for a held inode that was deleted, the last commit that had it
        for commit, inodes in start.pinned:
            self._pinned.update(dict.fromkeys(inodes, View(self._source, commit, wait=False)))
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
        for ino in step.returned & self._pinned.keys():
            del self._pinned[ino]
        if pinned := step.deleted & self.holds.keys():
            self._pinned.update(dict.fromkeys(pinned, View(self._source, view.commit, wait=False)))
        view.rebase(commit)
        view.used, view.inodes, view.next_inode = commit.used_bytes, commit.inodes, commit.next_inode
        return step.changes

    def position(self) -> reports.Position:
        pinned: dict[head.Commit, list[int]] = {}
        for ino, view in self._pinned.items():
            pinned.setdefault(view.commit, []).append(ino)
        return reports.Position(born=self._born, commit=self.view.commit, pinned=list(pinned.items()))

    def drop_unheld(self) -> None:
        self._pinned = {ino: view for ino, view in self._pinned.items() if ino in self.holds}

    def check_writable(self) -> NoReturn:
        raise errors.Refused(errno.EROFS, f"Drive {self._place} is open for reading")

    def apply(self, change: rows.Change, data: bytes = b"") -> None:
        self.check_writable()

    def named(self, ino: int) -> None:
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
        self._hold.drop()
        self._source.forget()

    def abandon(self) -> None:
        self._stopped.set()

    def _advance_alone(self) -> None:
        with self.lock:
            self.advance()

    def _run(self) -> None:
        while not self._stopped.wait(self._interval):
            try:
                self._hold.keep(self._in_use())
                if self._look() and not self._stopped.is_set():
                    self._on_commit()
                self._trouble = self._source.outage = None
            except Exception as error:
                if str(error) != self._trouble:
                    expected = isinstance(error, errors.DriveError)
                    logger.warning("Cannot follow Drive %s: %s", self._place, error, exc_info=not expected)
                self._trouble = str(error) or repr(error)
            self.herald.tell(self.status())

    def _in_use(self) -> set[bytes]:
        with self.lock:
            users: list[View | _Step] = [
                self.view,
                *self._pinned.values(),
                *([self._next] if self._next else []),
            ]
            return {user.commit.root for user in users}

    def _present(self) -> head.Living:
        living = self._place.read_live_drive()
        if living.born != self._born:
            # Its inode numbers mean other files, and its permissions were never checked for this reader.
            raise errors.DriveError(f"Drive {self._place} was deleted, and another now has its name")
        return living

    def _look(self) -> bool:
        """Whether there is a commit to advance to."""
        living = self._present()
        with self.lock:
            shown, waiting = self.view.commit, self._next
        if living.commit == (waiting.commit if waiting else shown):
            return waiting is not None
        newest = self._hold.take(self._present, self._in_use()).commit
        damage = self._source.damage
        try:
            step = self._compare(shown, newest)
        except errors.Damaged:
            # Without a hold the old commit may have been collected. Damage to the new one shows up again.
            self._source.damage = damage
            step = self._leap(newest)
        with self.lock:
            if self.view.commit is shown:
                self._next = step
            return self._next is not None

    def _compare(self, old: head.Commit, new: head.Commit) -> _Step:
        inodes: set[int] = set()
        entries: set[tuple[int, bytes]] = set()
        deleted: set[int] = set()
        for count, (key, present) in enumerate(btree.differences(self._source.page, old.root, new.root)):
            if count >= MAX_DIFFERENCES:
                return self._leap(new)
            ino, kind = rows.ino_of(key), key[6]
            inodes.add(ino)
            if kind == rows.ENTRY:
                entries.add((ino, key[rows.PREFIX_BYTES :]))
            elif kind == rows.INODE and not present:
                deleted.add(ino)
        changes = reports.Changes(inodes=frozenset(inodes - {0}), names=frozenset(entries))
        return _Step(new, changes, deleted, inodes - deleted)

    def _leap(self, commit: head.Commit) -> _Step:
        with self.lock:
            held, pinned = set(self.holds), set(self._pinned)
        view = View(self._source, commit, wait=True)
        view.inode(rows.ROOT)  # a commit that cannot be read at all is not worth moving to
        missing = {ino for ino in held if view.get(rows.key(ino, rows.INODE)) is None}
        return _Step(commit, reports.Changes(everything=True), missing - pinned, pinned - missing)
