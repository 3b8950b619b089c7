"""Drives pyfuse3 with trio, as a `runtime.Runtime`.

One reader answers requests back to back. Only when a handler has to wait does another start, and
whichever then finds a second one idle retires. pyfuse3's own pool would start a task for every
request, and would abandon every waiting request if one read failed.
"""

import contextlib
import errno
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import TypeVar

import pyfuse3
import trio

T = TypeVar("T")

MAX_WAITING_THREADS = 64


class Loop:
    def __init__(self, nursery: trio.Nursery) -> None:
        self.disconnected = trio.Event()
        self._nursery = nursery
        self._token = trio.lowlevel.current_trio_token()
        self._readers = 0
        # Two pools, so that a silent store cannot use up the threads that the disk and the kernel need.
        self._threads = {on_store: trio.CapacityLimiter(MAX_WAITING_THREADS) for on_store in (True, False)}

    def serve(self, fuse_fd: int) -> None:
        """Start answering the connection that `pyfuse3.init` has set up."""
        # A killed caller takes its request back, perhaps after we were told of it: the read must not block.
        os.set_blocking(fuse_fd, False)
        logging.getLogger("pyfuse3").addFilter(_is_news)
        self._add_reader()

    async def wait(self, work: Callable[[], T], *, on_store: bool) -> T:
        if self._readers:
            self._add_reader()
        return await trio.to_thread.run_sync(work, limiter=self._threads[on_store], abandon_on_cancel=True)

    async def sleep(self, seconds: float) -> None:
        await trio.sleep(seconds)

    def spawn(self, task: Callable[[], Awaitable[None]]) -> None:
        def start() -> None:
            if not self._nursery.cancel_scope.cancel_called:
                self._nursery.start_soon(task)

        with contextlib.suppress(trio.RunFinishedError):
            self._token.run_sync_soon(start)

    def _add_reader(self) -> None:
        self._readers += 1
        self._nursery.start_soon(self._read)

    async def _read(self) -> None:
        try:
            await pyfuse3.main(min_tasks=0, max_tasks=0)
        except* BlockingIOError:
            self._add_reader()
        except* ConnectionAbortedError:
            pass
        self._readers -= 1
        if not self._readers:
            self.disconnected.set()


def _is_news(record: logging.LogRecord) -> bool:
    """An unmount cancels the requests in hand, and pyfuse3 logs each late reply as an error."""
    return not record.getMessage().endswith(f"fuse_reply_* failed with {os.strerror(errno.ENOENT)}")


@contextlib.asynccontextmanager
async def running() -> AsyncIterator[Loop]:
    """A loop whose tasks end with the block."""
    async with trio.open_nursery() as nursery:
        try:
            yield Loop(nursery)
        finally:
            nursery.cancel_scope.cancel()
