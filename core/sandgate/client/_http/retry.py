"""Riding out a restart of the operator, an agent or the API server."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from sandgate.client._http.connection import Connection
from sandgate.client._log import logger
from sandgate.client.errors import ApiError, Error, Timeout, Unreachable

T = TypeVar("T")

PAUSES: tuple[float, ...] = 0.05, 0.1, 0.25, 0.5, 1, 2
_REMINDER_SECONDS = 15
_PASSING = 408, 429, 502, 503, 504


class Retry:
    def __init__(self, connection: Connection, *, quiet_for: float = 0) -> None:
        """Failures that are over within `quiet_for` seconds are not warned of."""
        self._connection, self._quiet_for = connection, quiet_for
        self._since = self._next_warning = 0.0
        self._failures = 0

    def reset(self) -> None:
        """Only progress renews the time, so a server that answers and then fails cannot hold a call."""
        self._failures = 0

    async def wait(self, error: Error) -> None:
        """Pause for another attempt, or raise."""
        # A cluster that has never answered is more likely the wrong one than a restarting one.
        lost = isinstance(error, Unreachable) and self._connection.has_answered
        if not (lost or (isinstance(error, ApiError) and error.code in _PASSING)):
            raise error
        self._connection.require_open()
        now, why = time.monotonic(), str(error).partition("; try again")[0].partition("; check `")[0]
        if not self._failures:
            self._since, self._next_warning = now, now + self._quiet_for
        seconds = self._connection.retry_timeout
        left = self._since + seconds - now
        if left <= 0:
            raise Timeout(
                f"gave up after {seconds:g} s: {why}; see `sandgate doctor`, or raise `retry_timeout=`",
                reason="RetriesExhausted",
            ) from error
        if now >= self._next_warning:
            self._next_warning = now + _REMINDER_SECONDS
            logger.warning("%s; trying again for up to %.0f s", why, left)
        await asyncio.sleep(min(left, PAUSES[min(self._failures, len(PAUSES) - 1)]))
        self._failures += 1

    async def repeat(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """For what does no harm if it happens twice."""
        while True:
            try:
                return await attempt()
            except Error as error:
                await self.wait(error)
