"""A work queue: one task at a time works on a key, and the changes that arrive meanwhile are merged."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable

from sandgate_operator.agents.link import AgentError
from sandgate_operator.kube.api import ApiError
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime import metrics

logger = logging.getLogger(__name__)

# A reconcile returns the seconds after which to run it again, or None to wait for a change.
Reconcile = Callable[[Key], Awaitable[float | None]]

_WORKERS = 16
_FIRST_RETRY_SECONDS, _MAX_RETRY_SECONDS = 0.02, 15.0
_MAX_WAIT_SECONDS = 30 * 86400


class Queue:
    """Runs a reconcile for each key that is added, and retries a failed one with a growing delay."""

    def __init__(self, name: str, *, delay: float = 0) -> None:
        """Work starts `delay` seconds after a change, so that what is more urgent goes first."""
        self.name, self._delay = name, delay
        self._ready: asyncio.Queue[Key] = asyncio.Queue()
        self._dirty: set[Key] = set()
        self._busy: set[Key] = set()
        self._timers: dict[Key, asyncio.TimerHandle] = {}
        self._retry_delays: dict[Key, float] = {}
        self._running = False

    def add(self, *keys: Key) -> None:
        for key in keys:
            if self._running and key not in self._dirty:
                self._dirty.add(key)
                if key not in self._busy:
                    self._enqueue(key)

    def open(self, keys: Iterable[Key]) -> None:
        """Start to accept keys. Until this replica leads, `add` ignores them."""
        self._running = True
        self._ready, self._dirty = asyncio.Queue(), set()
        self.add(*keys)
        metrics.BACKLOG.labels(self.name).set_function(lambda: len(self._dirty | self._busy) * self._running)

    async def run(self, reconcile: Reconcile) -> None:
        try:
            async with asyncio.TaskGroup() as workers:
                for _ in range(_WORKERS):
                    workers.create_task(self._work(reconcile))
        finally:
            self._running = False

    def _enqueue(self, key: Key) -> None:
        if self._delay:
            asyncio.get_running_loop().call_later(self._delay, self._ready.put_nowait, key)
        else:
            self._ready.put_nowait(key)

    async def _work(self, reconcile: Reconcile) -> None:
        while True:
            key = await self._ready.get()
            self._dirty.discard(key)
            self._busy.add(key)
            if timer := self._timers.pop(key, None):
                timer.cancel()
            try:
                again = await self._attempt(reconcile, key)
            finally:
                self._busy.discard(key)
            if key in self._dirty:
                self._enqueue(key)
            elif again is not None:
                self._timers[key] = asyncio.get_running_loop().call_later(
                    min(again, _MAX_WAIT_SECONDS), self.add, key
                )

    async def _attempt(self, reconcile: Reconcile, key: Key) -> float | None:
        try:
            again = await reconcile(key)
        except (ApiError, AgentError) as error:
            lost_a_race = isinstance(error, ApiError) and error.lost_a_race
            metrics.FAILURES.labels(self.name).inc(not lost_a_race)
            logger.log(
                logging.DEBUG if lost_a_race else logging.WARNING, "%s %s/%s: %s", self.name, *key, error
            )
        except Exception:
            metrics.FAILURES.labels(self.name).inc()
            logger.exception("%s %s/%s could not be reconciled", self.name, *key)
        else:
            self._retry_delays.pop(key, None)
            return again
        self._retry_delays[key] = min(
            self._retry_delays.get(key, _FIRST_RETRY_SECONDS / 2) * 2, _MAX_RETRY_SECONDS
        )
        return self._retry_delays[key]
