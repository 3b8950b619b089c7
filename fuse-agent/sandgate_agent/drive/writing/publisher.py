"""When a writer's changes are published, and waiting until they have been.

Changes go to the active memtable. When that is due it is frozen, and published while a new one fills. Then it
is dropped, along with its part of the journal.
"""

import math
import threading
import time
from collections.abc import Callable

from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import head, ownership
from sandgate_agent.drive.history import marks
from sandgate_agent.drive.journal import state_directory
from sandgate_agent.drive.journal.journal import Journal
from sandgate_agent.drive.tree.memtable import Memtable
from sandgate_agent.drive.tree.view import View
from sandgate_agent.drive.writing.disk_budget import DiskBudget
from sandgate_agent.drive.writing.health import Health
from sandgate_agent.drive.writing.publication import Publication

IDLE_CHECK = 5.0  # seconds between an idle writer's checks that it still has the Drive


class Publisher:
    """Methods that say that they block take the writer's lock themselves. Call the others with it held."""

    def __init__(
        self,
        location: head.DriveLocation,
        settings: options.Options,
        journal: Journal,
        view: View,
        health: Health,
        budget: DiskBudget,
        lock: threading.Lock,
        *,
        token: str,
        epoch: int,
        inherited: bool,
    ) -> None:
        self._location, self._settings, self._journal, self._view = location, settings, journal, view
        self._health, self._budget, self._lock = health, budget, lock
        self._token, self._epoch = token, epoch
        self._work = threading.Condition(lock)  # wakes the writer's thread
        self._progress = threading.Condition(lock)  # wakes those who wait for a publication
        self._published_entries = 0
        self.active = view.memtables[0]
        # When to freeze the active memtable, on the monotonic clock. None while it is empty.
        self.due = time.monotonic() + settings.publish_delay if self.active.entries else None
        self.publication: Publication | None = None  # the frozen memtable, until it is in `head`
        self.frozen_at = -math.inf
        self.start = marks.Start(location, settings.sandbox_uid)
        self.unconfirmed = inherited  # nothing is published before `confirm_claim`

    def schedule(self, when: float) -> None:
        """Start publishing the active memtable no later than `when`, on the monotonic clock."""
        if self.active.entries and (self.due is None or when < self.due):
            self.due = when
            self._work.notify()

    def publish_now(self, entries: int) -> Callable[[], None]:
        """Start publishing at once. The result blocks until that many more entries are published."""
        self.schedule(0.0)
        goal = self._published_entries + entries
        return lambda: self._await_published(goal)

    def publish_all(self) -> None:
        """Blocks until `head` is known to have every change so far."""
        with self._lock:
            wait = self.publish_now(sum(table.entries for table in self._view.memtables))
        wait()
        if not self.wait_until(lambda: not self.unconfirmed, time.monotonic()):
            self._health.check_publishable()
            raise errors.StoreUnavailable(f"Drive {self._location}: {self._health.why_unpublished()}")

    def wait_until(self, done: Callable[[], bool], since: float) -> bool:
        """Blocks until `done`, until the writer halts or until time runs out. Returns `done()`."""
        with self._lock:
            while not done() and not self._health.halted() and (seconds := self.seconds_left(since)) > 0:
                self._progress.wait(seconds)
            return done()

    def seconds_left(self, since: float) -> float:
        """What is left of a wait that began at `since`. It is extended for as long as packs keep arriving."""
        if self._health.last_error is None:
            since = max(since, self._view.source.uploaded_at)
        return since + self._settings.timeout - time.monotonic()

    def wake_waiters(self) -> None:
        self._progress.notify_all()

    def cancel(self) -> None:
        """Keep an upload that is under way from moving `head`, and wake every thread that waits."""
        if self.publication is not None:
            self.publication.cancelled = True
        self._work.notify()
        self._progress.notify_all()

    def await_work(self, delay: float) -> bool:
        """Blocks for `delay`, and then until there is a `publication` or it is time to check `head`.

        False means that the writer has halted.
        """
        halted = self._health.halted
        with self._lock:
            if delay:
                self._work.wait_for(halted, delay)
            check_at = time.monotonic() + IDLE_CHECK
            while self.publication is None and not (halted() or self.unconfirmed):
                now = time.monotonic()
                if self.due is not None and self.due <= now:
                    self._freeze()
                elif now >= check_at:
                    break
                else:
                    self._work.wait(min(check_at, self.due or check_at) - now)
            return not halted()

    def publish(self) -> None:
        """Blocks. Make one attempt to get `publication` into `head`."""
        assert self.publication is not None
        with self._budget.publishing():
            # No local variable may keep the publication, or its journal files would outlast this block.
            self._finish(self.publication, self.publication.attempt())

    def check_claim(self) -> head.Head:
        """Blocks. Read `head`, and raise `Fenced` if this is no longer its writer."""
        return ownership.require_writer(self._location.read_head(), str(self._location), self._token)[0]

    def confirm_claim(self) -> None:
        """Blocks. Re-read `head`: the previous writer may have published and crashed before recording it."""
        location, claim = self._location, head.Claim(token=self._token, holder=self._settings.holder)
        seen = self.check_claim().revision
        current = location.update_head(
            lambda old: ownership.resume(old, str(location), claim, seen_revision=seen)
        )
        commit = location.live_drive(current).commit
        with self._lock:
            if commit != self._view.commit:
                if commit.epoch != self._epoch or commit.segment > self._journal.replayed_to[0]:
                    raise ownership.copied_state_error(str(location))
                # The memtable has every change since the older commit, so it gives the same tree on either.
                self._view.rebase(commit)
                self._view.source.root = commit.root
            self.unconfirmed = False
            self._progress.notify_all()

    def merge_deletions(self) -> None:
        """Blocks. Merge newer changes into a failing publication if they delete or truncate its files.

        So a user can get past a write that cannot be published, because of damage or its size.
        """
        with self._lock:
            if self.publication is None or self.publication.commit is not None:
                return
            (frozen,) = self.publication.view.memtables
            if self.active.cuts.keys() & (frozen.extents.keys() | frozen.cuts.keys()):
                frozen.merge(self.active)
                self._view.memtables = (frozen,)
                self._freeze()

    def _freeze(self) -> None:
        self.publication = Publication(
            self._location,
            self._view.frozen(),
            token=self._token,
            epoch=self._epoch,
            segment=self._journal.seal(),
        )
        self.active, self.due, self.frozen_at = Memtable(), None, time.monotonic()
        self._view.memtables = (self.active, *self._view.memtables)

    def _finish(self, publication: Publication, commit: head.Commit) -> None:
        view, health = self._view, self._health
        with self._lock:
            trim = self._journal.detach(state_directory.Base(epoch=self._epoch, commit=commit))
        try:
            trim()
        finally:
            with self._lock:
                self._budget.on_published(commit, sweep=publication.sweep)
                view.rebase(commit)
                view.source.root, health.store_full = commit.root, False
                view.memtables = (self.active,)
                self._published_entries += publication.view.memtables[0].entries
                self.publication = health.full_since = health.last_error = None
                self._progress.notify_all()

    def _await_published(self, goal: int) -> None:
        if not self.wait_until(lambda: self._published_entries >= goal, time.monotonic()):
            self._health.check_publishable()
            failure = errors.StoreFull if self._health.store_full else errors.StoreUnavailable
            raise failure(f"Drive {self._location} has unpublished changes: {self._health.why_unpublished()}")
