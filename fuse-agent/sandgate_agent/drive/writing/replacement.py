"""Giving an open Drive a commit that was built beside it, as an undo or a merge does.

Changes wait meanwhile, and the journal is empty. So the swap of `head` is the one moment at which all of it
happens, whatever crashes.
"""

import errno
import threading
import time
from collections.abc import Callable

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, ownership
from sandgate_agent.drive.journal import state_directory
from sandgate_agent.drive.journal.journal import Journal
from sandgate_agent.drive.ops import tree_editor
from sandgate_agent.drive.tree import commits
from sandgate_agent.drive.tree.view import View
from sandgate_agent.drive.writing.backpressure import Backpressure
from sandgate_agent.drive.writing.health import Health
from sandgate_agent.drive.writing.orphans import Orphans
from sandgate_agent.drive.writing.publisher import Publisher
from sandgate_agent.system import backoff


class Replacement:
    """One at a time: `begin`; `reserve` and `publish`, again after a collector; and always `end`."""

    def __init__(
        self,
        directory: state_directory.StateDirectory,
        journal: Journal,
        view: View,
        health: Health,
        publisher: Publisher,
        backpressure: Backpressure,
        orphans: Orphans,
        lock: threading.Lock,
        *,
        token: str,
        epoch: int,
    ) -> None:
        self.location, self.new_blob_source = health.location, view.source.sibling
        self.turn = threading.Lock()  # held from `begin` to `end`, and while the Drive is closed
        self._directory, self._journal, self._view, self._health = directory, journal, view, health
        self._publisher, self._backpressure, self._orphans, self._lock = (
            publisher,
            backpressure,
            orphans,
            lock,
        )
        self._token, self._epoch, self._sweep = token, epoch, 0
        self._published: tuple[head.Commit, tree_editor.Edited] | None = None

    @property
    def commit(self) -> head.Commit:
        """All that the Drive holds, between `begin` and `end`."""
        return self._view.commit

    def begin(self) -> None:
        """Blocks. Publish everything, and make further changes wait."""
        if not self.turn.acquire(timeout=self.location.timeout):
            raise errors.StoreUnavailable(f"Drive {self.location} is busy with another undo or merge")
        try:
            # Once before the pause, so that a store which does not answer holds nobody up.
            self._publisher.start.note()
            self._publisher.publish_all()
            with self._lock:
                self._health.check_writable()
                self._health.paused, self._backpressure.entries_allowed = True, 0
            self._publisher.publish_all()
        except BaseException:
            self.end()
            raise

    def reserve(self) -> None:
        """Blocks. Call it before reading the commits that the new one will take files from."""
        self._sweep = self._publisher.check_claim().sweep

    def publish(self, edited: tree_editor.Edited, *, before_swap: Callable[[], None]) -> None:
        """Blocks until it is known whether `head` has the commit. After an error it does not.

        Raises `OvertakenByCollector` if the work has to be done again, from `reserve` on.
        """
        base = self._view.commit
        commit = commits.with_rows(
            self._view.source,
            base,
            edited.rows,
            head.Commit(
                root=b"",
                next_inode=edited.next_inode,
                inodes=edited.inodes,
                used_bytes=edited.used_bytes,
                time_ns=time.time_ns(),
                epoch=self._epoch,
                segment=ownership.published_segment(base, self._epoch),
            ),
        )
        before_swap()
        self._set_base(base, replacing=True)
        self._swap(base, commit)
        self._published = commit, edited

    def end(self, held: Callable[[int], bool] = lambda ino: False) -> tree_editor.Edited | None:
        """Show the new commit, if there is one, and let changes go on. Never raises, and does not block."""
        published, self._published = self._published, None
        view = self._view
        with self._lock:
            if published:
                commit, edited = published
                view.move_to(commit)
                view.source.root = commit.root
                for ino in edited.revived:
                    self._orphans.on_named(ino)
                self._orphans.adopt((each.ino for each in edited.orphans), held=held)
            if self._health.paused and not self._health.halted():
                try:
                    self._set_base(view.commit, replacing=False)
                except errors.DriveError as error:
                    self._journal.failure = str(error)
            self._health.paused, self._health.in_doubt_since = False, None
            self._publisher.wake_waiters()
        self.turn.release()
        return published[1] if published else None

    def _swap(self, base: head.Commit, commit: head.Commit) -> None:
        health, delay = self._health, 0.0

        def decide(old: head.Head | None) -> head.Head:
            if health.stopped:
                raise errors.Refused(errno.EBADF, f"Drive {self.location} is closed")
            return ownership.publish(
                old, str(self.location), self._token, base=base, commit=commit, sweep=self._sweep
            )

        while True:
            try:
                self.location.update_head(decide)
            except ownership.OvertakenByCollector:
                raise
            except errors.Fenced as error:
                health.fenced = str(error)
                raise
            except errors.DriveError as error:
                if health.stopped:
                    raise
                # The swap may have been stored, and no change can be built on either commit until that is
                # known.
                health.last_error, health.in_doubt_since = (
                    str(error),
                    health.in_doubt_since or time.monotonic(),
                )
                time.sleep(delay := backoff.next_delay(delay, first=0.05, longest=1.0))
            else:
                health.last_error = None
                return

    def _set_base(self, commit: head.Commit, *, replacing: bool) -> None:
        self._health.check_publishable()
        self._directory.set_base(state_directory.Base(epoch=self._epoch, commit=commit, replacing=replacing))
