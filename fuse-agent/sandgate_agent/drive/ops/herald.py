"""Tells a Drive's host when its own thread has changed the status, so that the host need not poll."""

from collections.abc import Callable

from sandgate_agent.drive.ops import reports


class Herald:
    def __init__(self) -> None:
        self.listener: Callable[[], None] | None = None
        self._told: reports.Status | None = None

    def tell(self, status: reports.Status) -> None:
        if self.listener and status != self._told:
            self._told = status
            self.listener()
