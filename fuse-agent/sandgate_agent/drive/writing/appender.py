"""Adding one change to the journal and to the active memtable. Every write takes this path."""

import time
from collections.abc import Callable

from sandgate_agent.drive.format import rows
from sandgate_agent.drive.journal.journal import Journal
from sandgate_agent.drive.tree.view import View
from sandgate_agent.drive.writing.backpressure import Backpressure
from sandgate_agent.drive.writing.publisher import Publisher

# A writer that never pauses publishes once in this many delays, since each commit costs requests.
BUSY_DELAYS = 3


class Appender:
    """Callers hold the writer's lock."""

    def __init__(
        self,
        publish_delay: float,
        journal: Journal,
        view: View,
        publisher: Publisher,
        backpressure: Backpressure,
    ) -> None:
        self._publish_delay, self._journal, self._view = publish_delay, journal, view
        self._publisher, self._backpressure = publisher, backpressure
        self.before_change: Callable[[int, int], None] | None = None  # see `Drive.observe`
        self.orphans: set[int] = set()  # inodes that have no name, and that `Orphans` has yet to delete

    def apply(self, change: rows.Change, data: bytes = b"") -> None:
        """Make a caller's change, if the limits allow it."""
        limits = self._backpressure
        if limits.entries_allowed <= 0 or limits.bytes_allowed <= len(data):
            limits.check(change, len(data))
        if self.before_change:
            self.before_change(*self._journal.end())
        self.append(change, data)

    def append(self, change: rows.Change, data: bytes) -> None:
        """Make a change without checking the limits."""
        publisher, limits = self._publisher, self._backpressure
        file, position, cost = self._journal.append(change, data)
        publisher.active.apply(change, file, position, len(data), cost)
        self._view.add_totals(change)
        limits.entries_allowed -= 1
        limits.bytes_allowed -= cost
        if change.orphan is not None:
            self.orphans.add(change.orphan)
        if publisher.due is None:
            publisher.active.started_at = time.monotonic()
            rested = publisher.frozen_at + BUSY_DELAYS * self._publish_delay
            publisher.schedule(max(publisher.active.started_at + self._publish_delay, rested))
