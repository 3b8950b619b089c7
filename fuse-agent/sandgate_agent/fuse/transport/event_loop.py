"""trio, as a `runtime.Runtime`."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TypeVar

import trio

T = TypeVar("T")

MAX_WAITING_THREADS = 64


class Loop:
    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._token = trio.lowlevel.current_trio_token()
        # Two pools, so that a silent store cannot use up the threads that the disk and the kernel need.
        self._threads = {on_store: trio.CapacityLimiter(MAX_WAITING_THREADS) for on_store in (True, False)}
        self.expected: set[object] = set()  # work that will need the loop's thread at any moment

    async def wait(self, work: Callable[[], T], *, on_store: bool) -> T:
        self.expected.add(mark := object())
        try:
            limiter = self._threads[on_store]
            return await trio.to_thread.run_sync(work, limiter=limiter, abandon_on_cancel=True)
        finally:
            self.expected.remove(mark)

    async def sleep(self, seconds: float) -> None:
        await trio.sleep(seconds)

    async def together(self, *tasks: Callable[[], Awaitable[None]]) -> None:
        async with trio.open_nursery() as nursery:
            for task in tasks:
                nursery.start_soon(task)

    def spawn(self, task: Callable[[], Awaitable[None]]) -> None:
        def start() -> None:
            self.expected.remove(start)
            if not self._nursery.cancel_scope.cancel_called:
                self._nursery.start_soon(task)

        self.expected.add(start)
        with contextlib.suppress(trio.RunFinishedError):
            self._token.run_sync_soon(start)


@contextlib.asynccontextmanager
async def running() -> AsyncIterator[Loop]:
    """A loop whose tasks end with the block."""
    async with trio.open_nursery() as nursery:
        try:
            yield Loop(nursery)
        finally:
            nursery.cancel_scope.cancel()
