"""Making changes wait while the journal or the node's disk is full."""

import errno
import time
from typing import NoReturn

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.tree.view import View
from sandgate_agent.drive.writing import disk_budget
from sandgate_agent.drive.writing.health import Health
from sandgate_agent.drive.writing.publisher import Publisher

# Unpublished rows and writes take about 300 bytes of memory each, so their number is limited too.
MAX_WEIGHT = 300_000
EAGER_BYTES = 64 << 20  # a memtable this large is published without waiting for the usual delay


class Backpressure:
    """Checking the limits is slow, so each check grants an allowance that later changes use up.

    Callers hold the writer's lock.
    """

    def __init__(
        self,
        journal_limit: int,
        view: View,
        health: Health,
        budget: disk_budget.DiskBudget,
        publisher: Publisher,
    ) -> None:
        self._journal_limit, self._view, self._health = journal_limit, view, health
        self._budget, self._publisher = budget, publisher
        self.entries_allowed = 0
        self.bytes_allowed = 0

    def check(self, change: rows.Change, length: int) -> None:
        """Renew the allowance, or raise `WouldBlock` or ENOSPC if this change may not be added now."""
        if self._health.paused:
            self._wait_for_replacement()
        # Keep no memtable in a local here: an error's traceback would keep its journal files on the disk.
        weight_left, bytes_left = self._journal_space()
        eager_bytes = min(EAGER_BYTES, self._journal_limit // 4)
        if self._is_worth_publishing(eager_bytes):
            self._publisher.schedule(0.0)
        self.entries_allowed = 0
        if weight_left <= 0 or bytes_left <= 0:
            self._block("the journal is full")
        if (on_disk := self._budget.allowance(length)) is not None:
            self.entries_allowed = min(weight_left // 8, 1000, on_disk[0])
            self.bytes_allowed = min(bytes_left, eager_bytes // 4, on_disk[1])
        elif disk_budget.needs_space(change):
            self._budget.require_space_after_publishing(length)
            if self._health.store_full:
                raise self._budget.no_space_error()
            self._block("the journal has all the room that the node's disk can spare")

    def expire(self, *, sweep: int | None) -> None:
        """Make the next change check again, because others may have used the disk meanwhile."""
        self.entries_allowed = 0
        self._budget.on_time_passed(sweep=sweep)

    def _journal_space(self) -> tuple[int, int]:
        memtables = self._view.memtables
        return (
            MAX_WEIGHT - sum(table.weight for table in memtables),
            self._journal_limit - sum(table.bytes for table in memtables),
        )

    def _is_worth_publishing(self, eager_bytes: int) -> bool:
        active = self._publisher.active
        return active.entries > 0 and (active.bytes >= eager_bytes or active.weight >= MAX_WEIGHT // 4)

    def _wait_for_replacement(self) -> NoReturn:
        health, publisher = self._health, self._publisher
        if health.in_doubt_since is not None and publisher.seconds_left(health.in_doubt_since) <= 0:
            raise errors.StoreUnavailable(f"an undo or a merge waits for the store: {health.last_error}")
        raise errors.WouldBlock(
            "an undo or a merge is under way",
            lambda: publisher.wait_until(
                lambda: not health.paused, health.in_doubt_since or time.monotonic()
            ),
        )

    def _block(self, reason: str) -> NoReturn:
        health, publisher = self._health, self._publisher
        publisher.schedule(0.0)
        # All waiting changes share one deadline, so that late in a long outage they fail at once.
        since = health.full_since = health.full_since or time.monotonic()
        if publisher.seconds_left(since) <= 0:
            raise errors.Refused(
                errno.ENOSPC, f"{reason}, and cannot be published: {health.why_unpublished()}"
            )
        raise errors.WouldBlock(
            reason, lambda: publisher.wait_until(lambda: health.full_since != since, since)
        )
