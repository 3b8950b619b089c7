"""A private store's collector. Nobody else collects there, so its writers do.

It is an ordinary round with no grace period, so the ledger and the holds protect a checkpoint that another
process is taking.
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

WORTHWHILE = 1 << 20
LOOK_AGAIN = 60.0  # seconds between rounds while a hold stays, as that of a dead process does for an hour


def is_due(*, churn: int, stored: int, idle: bool) -> bool:
    """A round reads every page, so a busy writer waits until the gain can be in proportion."""
    return churn >= (WORTHWHILE if idle else max(WORTHWHILE, stored // 4))


class Tidier:
    """Every method blocks."""

    def __init__(self, area: head.NamespaceLocation, path: str, commit: head.Commit) -> None:
        self._area, self._path = area, path
        self.stored = commit.used_bytes  # by all Drives in the store; a guess until the first round
        # Bytes uploaded or deleted since the last round. An earlier process may have left any amount.
        self._churn = WORTHWHILE if commit.segment else 0
        self._held_at: float | None = None
        self._trouble: str | None = None

    def publishing(self) -> contextlib.AbstractContextManager[object]:
        """Keeps rounds away, which would cancel the upload, or delete a commit that is still being shown."""
        return disk.locked(self._path, os.O_RDONLY, timeout=self._area.timeout, shared=True)

    def published(self, *, uploaded: int, deleted: int) -> None:
        """Call within `publishing`."""
        self.stored += uploaded
        self._churn += uploaded + deleted

    def tidy(self, *, idle: bool = False, urgent: bool = False) -> None:
        """Never fails: the garbage stays for the next call."""
        try:
            due = is_due(churn=self._churn, stored=self.stored, idle=idle)
            if due or urgent or (idle and self._was_let_go()):
                with disk.locked(self._path, os.O_RDONLY, timeout=self._area.timeout):
                    self._collect()
        except (errors.DriveError, OSError) as error:
            if str(error) != self._trouble:
                logger.warning("Cannot collect the garbage in %s: %s", self._path, error)
            self._trouble = str(error)

    def _collect(self) -> None:
        if self._churn or self._was_let_go():
            held = collect.run_in(self._area, keep_trash=0, min_age=0)[1]
            self._churn, self._held_at, self._trouble = 0, time.monotonic() if held else None, None
        self.stored = sum(listed.size for listed in self._area.store.list(f"{self._area.prefix}packs/"))

    def _was_let_go(self) -> bool:
        """Whether what a hold kept from the last round may be garbage now."""
        if self._held_at is None:
            return False
        overdue = time.monotonic() > self._held_at + LOOK_AGAIN
        return overdue or not self._area.store.list(holds.prefix(self._area))
