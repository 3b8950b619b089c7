"""A Drive that is open for writing: its parts, its background thread, and closing it.

One lock guards all the parts. It is never held while waiting for the store or for a flush.
"""

import contextlib
import errno
import logging
import threading
import time
import traceback
from collections.abc import Callable, Iterator

from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import head, ownership
from sandgate_agent.drive.journal import state_directory
from sandgate_agent.drive.journal.journal import Journal
from sandgate_agent.drive.ops import reports
from sandgate_agent.drive.tree.view import View
from sandgate_agent.drive.writing.appender import Appender
from sandgate_agent.drive.writing.backpressure import Backpressure
from sandgate_agent.drive.writing.disk_budget import DiskBudget
from sandgate_agent.drive.writing.health import Health
from sandgate_agent.drive.writing.orphans import Orphans
from sandgate_agent.drive.writing.publisher import Publisher
from sandgate_agent.drive.writing.replacement import Replacement
from sandgate_agent.system import backoff

logger = logging.getLogger(__name__)

EXPIRY_CHECK = 600.0  # seconds between searches for uploads that have expired
FIRST_RETRY, LAST_RETRY = 0.05, 1.0


class Writer:
    """The writing side of `api.Drive`. Callers hold `lock`, except for `start`, `close` and `abandon`."""

    def __init__(
        self,
        location: head.DriveLocation,
        settings: options.Options,
        directory: state_directory.StateDirectory,
        journal: Journal,
        view: View,
        *,
        token: str,
        epoch: int,
        inherited: bool = False,
    ) -> None:
        """An `inherited` writer has not asked the store yet, and publishes nothing until it has."""
        self.on_status: Callable[[], None] | None = None
        self.replayed_to = journal.replayed_to
        self.lock = threading.Lock()
        self.view = view
        self.held: dict[int, int] = {}  # by inode, the calls of `Drive.hold` that are not released yet
        self._location, self._settings, self._directory, self._journal = (
            location,
            settings,
            directory,
            journal,
        )
        self._token, self._epoch = token, epoch
        self._thread = threading.Thread(target=self._run, name=f"publish {location}", daemon=True)
        self._released = False

        health = self._health = Health(location, journal)
        budget = self._budget = DiskBudget(location, settings, view)
        publisher = self._publisher = Publisher(
            location,
            settings,
            journal,
            view,
            health,
            budget,
            self.lock,
            token=token,
            epoch=epoch,
            inherited=inherited,
        )
        self._backpressure = Backpressure(settings.journal_limit, view, health, budget, publisher)
        self.appender = Appender(settings.publish_delay, journal, view, publisher, self._backpressure)
        self._orphans = Orphans(view, health, self.appender, self.lock)

        self.start_mark = publisher.start
        self.replacement = Replacement(
            directory,
            journal,
            view,
            health,
            publisher,
            self._backpressure,
            self._orphans,
            self.lock,
            token=token,
            epoch=epoch,
        )
        self.delete_deferred = self._orphans.delete_deferred
        # These are bound directly, because a forwarding method would add a call to every operation.
        self.check_writable = health.check_writable
        self.apply = self.appender.apply
        self.on_named = self._orphans.on_named
        self.on_released = self._orphans.on_released

    def start(self, *, fenced: bool = False) -> None:
        if fenced:
            self._health.fenced = (
                f"Drive {self._location} was taken over; unpublished changes stay in the journal"
            )
        self._orphans.load()
        if not self._settings.keep_orphans:
            self._orphans.delete_all()
        self._thread.start()

    def view_of(self, ino: int) -> View:
        return self.view

    def advance(self) -> None:
        return None

    def position(self) -> None:
        return None

    def drop_unheld(self) -> None:
        self._orphans.delete_unheld(self.held.keys())

    def fsync(self, durability: options.Durability) -> errors.WouldBlock | None:
        unpublished = sum(table.entries for table in self.view.memtables)
        if not unpublished:
            return None
        self._health.check_publishable()
        if durability == "Store":
            return errors.WouldBlock("changes are being published", self._publisher.publish_now(unpublished))
        flush = self._journal.flusher()
        return None if flush is None else errors.WouldBlock("the journal is being flushed", flush)

    def status(self) -> reports.Status:
        health, source, memtables = self._health, self.view.source, self.view.memtables
        return reports.Status(
            used_bytes=self.view.used,
            published_ns=self.view.commit.time_ns,
            unpublished_bytes=sum(table.bytes for table in memtables),
            fault=health.fenced
            or self._journal.failure
            or source.damage
            or health.last_error
            or source.outage,
            unpublished_since=min((table.started_at for table in memtables if table.entries), default=None),
            journal_bytes=self._journal.size(),
        )

    def close(self) -> None:
        with self._turn():
            if self._released:
                return
            with self.lock:
                if self._health.stopped:
                    raise errors.Refused(errno.EBADF, f"Drive {self._location} was abandoned")
                self._health.closing = True
            self._orphans.delete_all()
            self._publish_everything()
            self.start_mark.note()
            self._directory.remove_segments()
            # The claim goes before the token does, or a crash would leave a claim that nobody can release.
            self._location.update_head(lambda old: ownership.release(old, str(self._location), self._token))
            self._stop()
            with contextlib.suppress(errors.DriveError):  # the next opener clears a token that has no claim
                self._directory.clear()
            self._directory.unlock()
            self.view.source.clear_memory()
            self._released = True
            self._health.fenced = self._health.last_error = None

    def abandon(self) -> None:
        self._stop()
        self._directory.unlock()

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        if not self.replacement.turn.acquire(timeout=self._settings.timeout):
            raise errors.StoreUnavailable(f"Drive {self._location} is busy with an undo or a merge")
        try:
            yield
        finally:
            self.replacement.turn.release()

    def _publish_everything(self) -> None:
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

    def _stop(self) -> None:
        with self.lock:
            self._health.closing = self._health.stopped = True
            self._publisher.cancel()
        self._journal.stop()

    def _run(self) -> None:
        """The background thread: publish or check `head`, then clean up, until the writer halts."""
        delay, expire_at, reported = 0.0, time.monotonic() + EXPIRY_CHECK, None
        while self._publisher.await_work(delay):
            try:
                idle = self._publisher.publication is None
                self.start_mark.note()
                if self._publisher.unconfirmed:
                    self._publisher.confirm_claim()
                elif idle:
                    self._expire_allowance(self._publisher.check_claim().sweep)
                else:
                    self._publisher.publish()
                delay, self._health.last_error, self.view.source.outage = 0.0, None, None
                self._orphans.delete_deferred()
                if not self._health.closing:
                    self._budget.collect_if_due(idle=idle)
                if time.monotonic() >= expire_at:
                    expire_at = time.monotonic() + EXPIRY_CHECK
                    self._orphans.delete_expired_uploads()
            except errors.Fenced as error:
                self._on_fenced(error)
                delay = LAST_RETRY  # only for a writer that is closing: any other has now halted
            except Exception as error:
                # Whatever went wrong, the changes are still in the journal, so try again.
                delay = backoff.next_delay(delay, first=FIRST_RETRY, longest=LAST_RETRY)
                self._on_failure(error)
            with self.lock:
                status = self.status()
            if self.on_status and status != reported:
                reported = status
                self.on_status()

    def _expire_allowance(self, sweep: int | None) -> None:
        with self.lock:
            self._backpressure.expire(sweep=sweep)

    def _on_failure(self, error: Exception) -> None:
        health = self._health
        if str(error) != health.last_error and not health.stopped:
            expected = isinstance(error, errors.DriveError)
            logger.warning("Cannot publish Drive %s: %s", self._location, error, exc_info=not expected)
        health.last_error = str(error) or repr(error)
        # The traceback's frames are in a cycle, and would keep deleted journal files open.
        traceback.clear_frames(error.__traceback__)
        health.store_full = isinstance(error, errors.StoreFull)
        self._expire_allowance(None)
        if health.store_full:
            self._budget.reclaim()
        if health.store_full or isinstance(error, errors.Damaged):
            self._publisher.merge_deletions()

    def _on_fenced(self, error: errors.Fenced) -> None:
        with self.lock:
            if self._health.closing and not any(table.entries for table in self.view.memtables):
                return  # `close` has just released the claim
            self._health.fenced = str(error)
            flush = self._journal.flusher()
            self._publisher.wake_waiters()
            if not self._health.stopped:
                with contextlib.suppress(errors.DriveError):  # the next worker also learns this from `head`
                    self._directory.set_base(
                        state_directory.Base(epoch=self._epoch, commit=self.view.commit, fenced=True)
                    )
        logger.error("%s", error)
        if flush is not None:
            with contextlib.suppress(errors.JournalFailed):
                flush()
