"""Tasks and threads for the FUSE server, on trio."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TypeVar

import trio

T = TypeVar("T")

MAX_WAITING_THREADS = 64


class EventLoop:
    """Runs blocking work in threads, and tells the dispatcher when other work is about to need the loop."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._token = trio.lowlevel.current_trio_token()
        # Two pools, so that a silent store cannot use up the threads that the disk and the kernel need.
        self._threads = {on_store: trio.CapacityLimiter(MAX_WAITING_THREADS) for on_store in (True, False)}
        self.imminent_work: set[object] = set()  # work that will need the loop's thread at any moment

    async def run_in_thread(self, work: Callable[[], T], *, on_store: bool) -> T:
        """Other requests are answered meanwhile. `on_store` says whether the work waits for the store."""
        self.imminent_work.add(token := object())
        try:
            limiter = self._threads[on_store]
            return await trio.to_thread.run_sync(work, limiter=limiter, abandon_on_cancel=True)
        finally:
            self.imminent_work.remove(token)

    async def sleep(self, seconds: float) -> None:
        await trio.sleep(seconds)

    async def run_all(self, *tasks: Callable[[], Awaitable[None]]) -> None:
        """Run the tasks side by side. None of them may raise."""
        async with trio.open_nursery() as nursery:
            for task in tasks:
                nursery.start_soon(task)

    def spawn(self, task: Callable[[], Awaitable[None]]) -> None:
        """Start a task soon. Any thread may call this."""

        # Not `start` itself, which would then keep the task's arguments until Python next collects cycles.
        token = object()

        def start() -> None:
            self.imminent_work.remove(token)
            if not self._nursery.cancel_scope.cancel_called:
                self._nursery.start_soon(task)

        self.imminent_work.add(token)
        with contextlib.suppress(trio.RunFinishedError):
            self._token.run_sync_soon(start)


@contextlib.asynccontextmanager
async def running() -> AsyncIterator[EventLoop]:
    """A loop whose tasks end with the block."""
    async with trio.open_nursery() as nursery:
        try:
            yield EventLoop(nursery)
        finally:
            nursery.cancel_scope.cancel()
