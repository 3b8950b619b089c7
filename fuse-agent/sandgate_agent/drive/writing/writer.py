"""A writer's state, and the thread that publishes it.

Changes go to the journal and to the view's newest layer. The thread freezes that layer, publishes it while
a new one fills, and then drops it along with its part of the journal. One lock guards all of this, and is
never held while waiting for the store or for a flush.
"""

import contextlib
import errno
import functools
import logging
import threading
import time
import traceback
from collections.abc import Callable
from typing import NoReturn

from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import head, ownership, rows
from sandgate_agent.drive.journal import journal, state_directory
from sandgate_agent.drive.ops import directory_ops, herald, reports, temporary_files
from sandgate_agent.drive.tree import memtable
from sandgate_agent.drive.tree.view import View
from sandgate_agent.drive.writing import disk_budget, publication

logger = logging.getLogger(__name__)

# Unpublished rows and writes take memory, about 300 bytes each, so they fill the journal as bytes do.
MAX_WEIGHT = 300_000
EAGER_BYTES = 64 << 20
IDLE_CHECK = 5.0  # seconds between an idle writer's looks at whether it still has the Drive
EXPIRY_CHECK = 600.0  # seconds between looks for drafts that have been kept long enough
FIRST_RETRY, LAST_RETRY = 0.05, 1.0


class Writer:
    """Callers hold `lock`, except for `start`, `close` and `abandon`."""

    def __init__(
        self,
        place: head.DriveLocation,
        settings: options.Options,
        directory: state_directory.StateDirectory,
        log: journal.Journal,
        view: View,
        *,
        token: str,
        epoch: int,
        inherited: bool = False,
    ) -> None:
        """An `inherited` writer has not asked the store yet, and publishes nothing until it has."""
        self.before_change: Callable[[int, int], None] | None = None
        self.herald = herald.Herald()
        self.replayed_to = log.replayed_to
        self.lock = threading.Lock()
        self.view = view
        self.holds: dict[int, int] = {}
        self._place, self._settings, self._directory, self._journal = place, settings, directory, log
        self._token, self._epoch = token, epoch
        self._work = threading.Condition(self.lock)  # wakes the thread
        self._progress = threading.Condition(self.lock)  # wakes those who wait for it
        self._thread = threading.Thread(target=self._run, name=f"publish {place}", daemon=True)
        self._ending = threading.Lock()

        self._active = view.layers[0]
        self._publication: publication.Publication | None = None
        self._published_records = 0
        self._due = time.monotonic() + settings.publish_delay if self._active.records else None
        self._full_since: float | None = None
        self._room = disk_budget.Room(place, settings, view)
        self._store_full = False
        self._unchecked = 0  # records that can still be added before the limits need another look
        self._unchecked_bytes = 0
        self._orphans: set[int] = set()
        self._unreaped: set[int] = set()  # released, but left for the thread to delete

        self._trouble: str | None = None  # why the last attempt failed
        self._fenced: str | None = None
        self._closing = self._stopped = self._released = False
        self._unconfirmed = inherited

    def start(self, *, fenced: bool = False) -> None:
        if fenced:
            self._fenced = f"Drive {self._place} was taken over; unpublished changes stay in the journal"
        try:
            view, now = self.view.frozen(), time.time_ns()
            self._orphans.update(
                i for i in directory_ops.orphans(view) if not temporary_files.is_kept(view.inode(i), now)
            )
        except errors.DriveError as error:
            logger.warning("Cannot find the unlinked files of Drive %s: %s", self._place, error)
        if not self._settings.keep_orphans:
            self._reap_all(self._orphans)
        self._thread.start()

    def view_of(self, ino: int) -> View:
        return self.view

    def advance(self) -> None:
        return None

    def position(self) -> None:
        return None

    def drop_unheld(self) -> None:
        for ino in self._orphans - self.holds.keys():
            self.released(ino)

    def check_writable(self) -> None:
        if self._fenced is not None:
            raise errors.Fenced(self._fenced)
        if self._journal.failure is not None:
            raise errors.JournalFailed(self._journal.failure)
        if self._closing:
            raise errors.Refused(errno.EROFS, f"Drive {self._place} is closed")

    def apply(self, change: rows.Change, data: bytes = b"") -> None:
        if self._unchecked <= 0 or self._unchecked_bytes <= len(data):
            self._check_room(change, len(data))
        if self.before_change:
            self.before_change(*self._journal.end())
        self._record(change, data)

    def named(self, ino: int) -> None:
        """A draft is an orphan no more."""
        self._orphans.discard(ino)
        self._unreaped.discard(ino)

    def released(self, ino: int) -> None:
        if ino not in self._orphans:
            return
        try:
            self.check_writable()
            self._reap(ino)
        except (errors.WouldBlock, errors.DriveError):
            self._unreaped.add(ino)

    def fsync(self, durability: options.Durability) -> errors.WouldBlock | None:
        unpublished = sum(changes.records for changes in self.view.layers)
        if not unpublished:
            return None
        self._check_publishable()
        if durability == "Store":
            self._publish_by(0.0)
            goal = self._published_records + unpublished
            return errors.WouldBlock("changes are being published", functools.partial(self._await, goal))
        flush = self._journal.flusher()
        return None if flush is None else errors.WouldBlock("the journal is being flushed", flush)

    def status(self) -> reports.Status:
        source = self.view.source
        return reports.Status(
            used_bytes=self.view.used,
            unpublished_bytes=sum(changes.bytes for changes in self.view.layers),
            fault=self._fenced or self._journal.failure or source.damage or self._trouble or source.outage,
            unpublished_since=min((each.begun for each in self.view.layers if each.records), default=None),
            journal_bytes=self._journal.size(),
        )

    def close(self) -> None:
        with self._ending:
            if self._released:
                return
            with self.lock:
                if self._stopped:
                    raise errors.Refused(errno.EBADF, f"Drive {self._place} was abandoned")
                self._closing = True
            self._reap_all(self._orphans)
            self._drain()
            self._directory.remove_segments()
            # The claim goes before the token does, or a crash would leave a claim that nobody can release.
            self._place.update_head(lambda old: ownership.release(old, str(self._place), self._token))
            self._stop()
            with contextlib.suppress(errors.DriveError):  # the next opener clears a token that has no claim
                self._directory.clear()
            self._directory.unlock()
            self.view.source.forget()
            self._released = True
            self._fenced = self._trouble = None

    def abandon(self) -> None:
        self._stop()
        self._directory.unlock()

    def _record(self, change: rows.Change, data: bytes) -> None:
        file, position, cost = self._journal.append(change, data)
        self._active.apply(change, file, position, len(data), cost)
        self.view.count(change)
        self._unchecked -= 1
        self._unchecked_bytes -= cost
        if change.orphan is not None:
            self._orphans.add(change.orphan)
        if self._due is None:
            self._active.begun = time.monotonic()
            self._publish_by(self._active.begun + self._settings.publish_delay)

    def _reap(self, ino: int) -> None:
        # This frees space, and there is one for each record that made an orphan: it need not wait for room.
        self._record(directory_ops.reap(self.view, ino), b"")
        self._orphans.discard(ino)
        self._unreaped.discard(ino)

    def _reap_all(self, orphans: set[int]) -> None:
        """Blocks. What cannot be deleted now stays an orphan, and the next writer tries again."""
        with contextlib.suppress(errors.DriveError):
            while orphans:
                try:
                    with self.lock:
                        self._check_publishable()
                        for ino in list(orphans):
                            self._reap(ino)
                except errors.WouldBlock as blocked:
                    blocked.wait()

    def _expire_drafts(self) -> None:
        """Blocks. After a failure, the next look tries again."""
        with contextlib.suppress(errors.DriveError):
            while True:
                try:
                    with self.lock:
                        self.check_writable()
                        for inode in temporary_files.kept(self.view):
                            if not temporary_files.is_kept(inode, time.time_ns()):
                                self._reap(inode.ino)
                    return
                except errors.WouldBlock as blocked:
                    blocked.wait()

    def _journal_room(self) -> tuple[int, int]:
        layers = self.view.layers
        return (
            MAX_WEIGHT - sum(changes.weight for changes in layers),
            self._settings.journal_limit - sum(changes.bytes for changes in layers),
        )

    def _check_room(self, change: rows.Change, length: int) -> None:
        weight, size = self._journal_room()
        eager_bytes = min(EAGER_BYTES, self._settings.journal_limit // 4)
        if self._active.records and (
            self._active.bytes >= eager_bytes or self._active.weight >= MAX_WEIGHT // 4
        ):
            self._publish_by(0.0)
        self._unchecked = 0
        if weight <= 0 or size <= 0:
            self._hold_back("the journal is full")
        if (budget := self._room.budget(length)) is not None:
            self._unchecked = min(weight // 8, 1000, budget[0])
            self._unchecked_bytes = min(size, eager_bytes // 4, budget[1])
        elif disk_budget.grows(change):
            self._room.check_hope(length)
            if self._store_full:
                raise self._room.refusal()
            self._hold_back("the journal has all the room that the node's disk can spare")

    def _hold_back(self, reason: str) -> NoReturn:
        self._publish_by(0.0)
        # One clock for all who wait, so that in a long outage they fail at once.
        since = self._full_since = self._full_since or time.monotonic()
        if self._patience(since) <= 0:
            raise errors.Refused(errno.ENOSPC, f"{reason}, and cannot be published: {self._why()}")
        raise errors.WouldBlock(reason, lambda: self._wait(lambda: self._full_since != since, since))

    def _await(self, goal: int) -> None:
        if not self._wait(lambda: self._published_records >= goal, time.monotonic()):
            self._check_publishable()
            failure = errors.StoreFull if self._store_full else errors.StoreUnavailable
            raise failure(f"Drive {self._place} has unpublished changes: {self._why()}")

    def _wait(self, done: Callable[[], bool], since: float) -> bool:
        with self.lock:
            while not done() and not self._halted() and (patience := self._patience(since)) > 0:
                self._progress.wait(patience)
            return done()

    def _patience(self, since: float) -> float:
        """Seconds left to wait. A large backlog gets more time for as long as its packs keep arriving."""
        if self._trouble is None:
            since = max(since, self.view.source.uploaded_at)
        return since + self._settings.timeout - time.monotonic()

    def _why(self) -> str:
        return self._trouble or "the store is too slow"

    def _drain(self) -> None:
        with self.lock:
            publishing = self.fsync("Store")
        if publishing is None:
            return
        try:
            publishing.wait()
        except errors.DriveError:
            # The caller may exit now, and the journal is the only copy.
            with self.lock:
                flush = self._journal.flusher()
            if flush is not None:
                flush()
            raise

    def _halted(self) -> bool:
        return self._stopped or self._fenced is not None or self._journal.failure is not None

    def _check_publishable(self) -> None:
        if self._fenced is not None:
            raise errors.Fenced(self._fenced)
        if self._journal.failure is not None:
            raise errors.JournalFailed(self._journal.failure)
        if self._stopped:
            raise errors.Refused(errno.EBADF, f"Drive {self._place} is closed")

    def _publish_by(self, when: float) -> None:
        if self._active.records and (self._due is None or when < self._due):
            self._due = when
            self._work.notify()

    def _stop(self) -> None:
        with self.lock:
            self._closing = self._stopped = True
            if self._publication is not None:
                self._publication.cancelled = True
            self._work.notify()
            self._progress.notify_all()
        self._journal.stop()

    def _run(self) -> None:
        pause, expire_at = 0.0, time.monotonic() + EXPIRY_CHECK
        while self._await_work(pause):
            try:
                idle = self._publication is None
                if self._unconfirmed:
                    self._confirm()
                elif self._publication is None:
                    self._look(
                        ownership.check(self._place.read_head(), str(self._place), self._token)[0].sweep
                    )
                else:
                    with self._room.publishing():
                        self._finish(self._publication, self._publication.attempt())
                pause, self._trouble, self.view.source.outage = 0.0, None, None
                self._reap_all(self._unreaped)
                if not self._closing:
                    self._room.tidy(idle=idle)
                if time.monotonic() >= expire_at:
                    expire_at = time.monotonic() + EXPIRY_CHECK
                    self._expire_drafts()
            except errors.Fenced as error:
                self._fence(error)
                pause = LAST_RETRY  # one that is closing goes on
            except Exception as error:
                # Whatever went wrong, the changes are still in the journal, and the only way is forward.
                if str(error) != self._trouble and not self._stopped:
                    expected = isinstance(error, errors.DriveError)
                    logger.warning("Cannot publish Drive %s: %s", self._place, error, exc_info=not expected)
                pause, self._trouble = min(LAST_RETRY, max(FIRST_RETRY, pause * 2)), str(error) or repr(error)
                # Its frames are in a cycle, and would keep the journal's files open once they are deleted.
                traceback.clear_frames(error.__traceback__)
                self._store_full = isinstance(error, errors.StoreFull)
                self._look(None)
                if self._store_full:
                    self._room.relieve()
                if self._store_full or isinstance(error, errors.Damaged):
                    self._take_in_deletions()
            with self.lock:
                status = self.status()
            self.herald.tell(status)

    def _confirm(self) -> None:
        """Meet `head`, which the dead writer may have moved without living to write down its base."""
        place, claim = self._place, head.Claim(token=self._token, holder=self._settings.holder)
        seen = ownership.check(place.read_head(), str(place), self._token)[0].revision
        current = place.update_head(lambda old: ownership.resume(old, str(place), claim, seen_revision=seen))
        commit = place.live_drive(current).commit
        with self.lock:
            if commit != self.view.commit:
                if commit.epoch != self._epoch or commit.segment > self.replayed_to[0]:
                    raise ownership.copied(str(place))
                # The layer holds every change since the older commit, so it gives the same tree on either.
                self.view.rebase(commit)
                self.view.source.root = commit.root
            self._unconfirmed = False

    def _look(self, sweep: int | None) -> None:
        """Others use the disk too, so what was known of it has aged."""
        with self.lock:
            self._unchecked = 0
            self._room.seen(sweep=sweep)

    def _await_work(self, pause: float) -> bool:
        """Returns with a publication to attempt, or with none when it is time to look at `head`."""
        with self.lock:
            if pause:
                self._work.wait_for(self._halted, pause)
            check_at = time.monotonic() + IDLE_CHECK
            while self._publication is None and not (self._halted() or self._unconfirmed):
                now = time.monotonic()
                if self._due is not None and self._due <= now:
                    self._freeze()
                elif now >= check_at:
                    break
                else:
                    self._work.wait(min(check_at, self._due or check_at) - now)
            return not self._halted()

    def _freeze(self) -> None:
        self._publication = publication.Publication(
            self._place,
            self.view.frozen(),
            token=self._token,
            epoch=self._epoch,
            segment=self._journal.seal(),
        )
        self._active, self._due = memtable.Layer(), None
        self.view.layers = (self._active, *self.view.layers)

    def _finish(self, publication: publication.Publication, commit: head.Commit) -> None:
        with self.lock:
            trim = self._journal.detach(state_directory.Base(epoch=self._epoch, commit=commit))
        try:
            trim()
        finally:
            with self.lock:
                self._room.published(commit, sweep=publication.sweep)
                self.view.rebase(commit)
                self.view.source.root, self._store_full = commit.root, False
                self.view.layers = (self._active,)
                self._published_records += publication.view.layers[0].records
                self._publication = self._full_since = self._trouble = None
                self._progress.notify_all()

    def _take_in_deletions(self) -> None:
        """Deleting or truncating a file gets past a write that cannot be published, for damage or size."""
        with self.lock:
            if self._publication is None or self._publication.commit is not None:
                return
            (frozen,) = self._publication.view.layers
            if self._active.cuts.keys() & (frozen.extents.keys() | frozen.cuts.keys()):
                frozen.absorb(self._active)
                self.view.layers = (frozen,)
                self._freeze()

    def _fence(self, error: errors.Fenced) -> None:
        with self.lock:
            if self._closing and not any(changes.records for changes in self.view.layers):
                return  # this is the writer's own release
            self._fenced = str(error)
            flush = self._journal.flusher()
            self._progress.notify_all()
            if not self._stopped:
                with contextlib.suppress(errors.DriveError):  # a successor learns it from `head` too
                    self._directory.set_base(
                        state_directory.Base(epoch=self._epoch, commit=self.view.commit, fenced=True)
                    )
        logger.error("%s", error)
        if flush is not None:
            with contextlib.suppress(errors.JournalFailed):
                flush()
