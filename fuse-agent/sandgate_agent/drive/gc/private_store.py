"""A private store's collector. Nobody else collects there, so its writers do.

It is an ordinary round with no grace period, so the GC barrier and the holds protect a checkpoint that
another process is taking. It does not repack, so that a running pod outlives a rollback of its agent.
"""

import contextlib
import logging
import os
import time

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.gc import collect
from sandgate_agent.drive.history import holds
from sandgate_agent.system import disk

logger = logging.getLogger(__name__)

MIN_CHURN = 1 << 20
RETRY_HELD = 60.0  # seconds between rounds while a hold remains; a dead process's remains for an hour


def is_due(*, churn: int, stored: int, idle: bool) -> bool:
    """A round reads every page, so a busy writer waits until a quarter of the store may be garbage."""
    return churn >= (MIN_CHURN if idle else max(MIN_CHURN, stored // 4))


class Collector:
    """Decides when a round is worth its cost, and runs it. Every method blocks."""

    def __init__(self, location: head.NamespaceLocation, path: str, commit: head.Commit) -> None:
        self._location, self._path = location, path
        self.stored = commit.used_bytes  # by all Drives in the store; a guess until the first round
        # Bytes uploaded or deleted since the last round. An earlier process may have left any amount.
        self._churn = MIN_CHURN if commit.segment else 0
        self._held_at: float | None = None
        self._last_error: str | None = None

    def publishing(self) -> contextlib.AbstractContextManager[object]:
        """A lock that keeps rounds out.

        One would cancel the upload, or delete the commit still in the view.
        """
        return disk.locked(self._path, os.O_RDONLY, timeout=self._location.timeout, shared=True)

    def on_published(self, *, uploaded: int, deleted: int) -> None:
        """Call within `publishing`."""
        self.stored += uploaded
        self._churn += uploaded + deleted

    def collect_if_due(self, *, idle: bool = False, urgent: bool = False) -> None:
        """Never fails: the garbage stays for the next call."""
        try:
            due = is_due(churn=self._churn, stored=self.stored, idle=idle)
            if due or urgent or (idle and self._hold_was_released()):
                with disk.locked(self._path, os.O_RDONLY, timeout=self._location.timeout):
                    self._collect()
        except (errors.DriveError, OSError) as error:
            if str(error) != self._last_error:
                logger.warning("Cannot collect the garbage in %s: %s", self._path, error)
            self._last_error = str(error)

    def _collect(self) -> None:
        if self._churn or self._hold_was_released():
            held = collect.run_in(self._location, collect.Policy(keep_trash=0, min_age=0))[1]
            self._churn, self._held_at, self._last_error = 0, time.monotonic() if held else None, None
        self.stored = sum(
            listed.size for listed in self._location.store.list(f"{self._location.prefix}packs/")
        )

    def _hold_was_released(self) -> bool:
        """Whether what a hold kept from the last round may be garbage now."""
        if self._held_at is None:
            return False
        overdue = time.monotonic() > self._held_at + RETRY_HELD
        return overdue or not self._location.store.list(holds.prefix(self._location))
