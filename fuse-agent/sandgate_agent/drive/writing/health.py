"""What stops a writer from taking changes, or from publishing them."""

import errno

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.journal.journal import Journal


class Health:
    """The conditions that all parts of one writer set and consult."""

    def __init__(self, location: head.DriveLocation, journal: Journal) -> None:
        self.location, self._journal = location, journal
        self.fenced: str | None = None  # the message, once another writer has taken the Drive
        self.closing = False  # changes are refused, but publishing goes on
        self.stopped = False  # publishing has ended too
        self.last_error: str | None = None  # why the last attempt to reach the store failed
        self.store_full = False
        self.paused = False  # changes wait, because the commit is being replaced
        self.in_doubt_since: float | None = None  # since when the store has not said whether it was
        self.full_since: float | None = None  # when changes began to wait for space, on the monotonic clock

    def check_writable(self) -> None:
        if self.fenced is not None:
            raise errors.Fenced(self.fenced)
        if self._journal.failure is not None:
            raise errors.JournalFailed(self._journal.failure)
        if self.closing:
            raise errors.Refused(errno.EROFS, f"Drive {self.location} is closed")

    def check_publishable(self) -> None:
        if self.fenced is not None:
            raise errors.Fenced(self.fenced)
        if self._journal.failure is not None:
            raise errors.JournalFailed(self._journal.failure)
        if self.stopped:
            raise errors.Refused(errno.EBADF, f"Drive {self.location} is closed")

    def halted(self) -> bool:
        """Whether this writer will never publish again."""
        return self.stopped or self.fenced is not None or self._journal.failure is not None

    def why_unpublished(self) -> str:
        return self.last_error or "the store is too slow"
