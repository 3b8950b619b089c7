"""When a pod last had a command, a connection or a write. While it is idle, nothing here runs."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from sandgate_agent.node.pods import pod_state

# Each report is a write to the API server.
REPORT_SECONDS = 60


class Activity:
    def __init__(
        self, state: pod_state.PodState, *, is_busy: Callable[[], Awaitable[bool]], report: Callable[[], None]
    ) -> None:
        """`is_busy` looks for what lasts, such as an open terminal. Single events are told to `note`."""
        self._state, self._is_busy, self._report = state, is_busy, report
        # The last agent may have seen more than it reported, so idleness counts from now.
        self._last, self._was_busy, self._is_unreported = time.monotonic(), False, False
        self._watching: asyncio.Task[None] | None = None

    def note(self) -> None:
        self._last, self._is_unreported = time.monotonic(), True
        self.watch()

    def watch(self) -> None:
        """Follow the pod until it is idle. Call this also when it is taken over from the last agent."""
        if self._watching is None or self._watching.done():
            self._watching = asyncio.create_task(self._follow())

    async def idle_seconds(self) -> float:
        # What was there at the last look may have ended only now.
        was_busy, self._was_busy = self._was_busy, await self._is_busy()
        if was_busy or self._was_busy:
            self.note()
        return time.monotonic() - self._last

    def close(self) -> None:
        if self._watching is not None:
            self._watching.cancel()

    async def _follow(self) -> None:
        while True:
            since = time.time() - self._state.last_activity
            if self._is_unreported and not 0 <= since < REPORT_SECONDS:
                self._publish()
            await asyncio.sleep(REPORT_SECONDS)
            await self.idle_seconds()
            if not self._is_unreported:
                return
            self._publish()

    def _publish(self) -> None:
        self._is_unreported = False
        self._state.last_activity = int(time.time() - (time.monotonic() - self._last))
        self._report()
