"""Riding out a restart of the operator, an agent or the API server."""

import time
from collections.abc import Callable
from typing import TypeVar

from sandgate_cli import text
from sandgate_cli.failure import Failure, Rejected, Unreachable

T = TypeVar("T")

_DEFAULT_SECONDS = 120
_PAUSES = 0.25, 0.5, 1, 2, 3
_REMINDER_SECONDS = 15
_PASSING = 408, 429, 502, 503, 504


class Patience:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds or _DEFAULT_SECONDS
        self._answered = False
        self._since = self._said = 0.0
        self._failures = 0

    def insist(self, attempt: Callable[[], T]) -> T:
        """It counts apart, so that a look-up between two failed writes does not renew their time."""
        own = Patience(self._seconds)
        while True:
            try:
                return attempt()
            except Failure as error:
                own._answered = self._answered
                own.bear(error)

    def answered(self) -> None:
        self._answered = True

    def advanced(self) -> None:
        """Only progress renews it, so a server that answers and then fails cannot hold a command for ever."""
        self._failures = 0

    def bear(self, error: Failure) -> None:
        """Pause for another attempt, or raise."""
        # A cluster that has never answered is more likely the wrong one than a restarting one.
        lost = isinstance(error, Unreachable) and self._answered
        if not (lost or (isinstance(error, Rejected) and error.code in _PASSING)):
            raise error
        now, why = time.monotonic(), str(error).partition("; try again")[0].partition("; check --")[0]
        if not self._failures:
            self._since = now
        left = self._since + self._seconds - now
        if left <= 0:
            raise Failure(
                f"gave up after {self._seconds:g} s: {why}; see `sandgate doctor`, or raise --timeout"
            ) from error
        if not self._failures or now - self._said > _REMINDER_SECONDS:
            self._said = now
            text.warn(f"{why}; trying again for up to {left:.0f} s")
        time.sleep(min(left, _PAUSES[min(self._failures, len(_PAUSES) - 1)]))
        self._failures += 1
