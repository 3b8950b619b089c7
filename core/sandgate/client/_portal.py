"""Crossing between blocking code and an event loop, in both directions.

A thread that waits for a coroutine does that coroutine's blocking work meanwhile. So the sync client's
callbacks and local file I/O run in the thread that called it, and Ctrl-C reaches them.
"""

import asyncio
import contextlib
import contextvars
import functools
import inspect
import os
import queue
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Any, TypeVar

from sandgate.client import _tasks
from sandgate.client._log import logger
from sandgate.client.errors import Error

T = TypeVar("T")
# A result, or else what was raised. A Future refuses some exceptions, so both travel as its result.
_Outcome = tuple[Any, BaseException | None]

# Windows delivers Ctrl-C only between waits.
_WAKE_SECONDS = 0.2
_END: Any = object()

_caller: contextvars.ContextVar["Portal | None"] = contextvars.ContextVar("caller", default=None)
_starting = threading.Lock()
# By process id, since a forked child does not have the thread.
_loops: dict[int, asyncio.AbstractEventLoop] = {}


class Portal:
    """Lets one thread wait for coroutines on a loop that runs in another."""

    def __init__(self, loop: asyncio.AbstractEventLoop | None = None) -> None:
        self.loop = loop or _background_loop()
        self._jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._task: asyncio.Future[Any] | None = None
        self._interrupted = False

    def call(self, work: Awaitable[T]) -> T:
        """If this thread is interrupted, `work` is cancelled and has cleaned up before that is raised."""
        if _running_loop() is self.loop:
            raise Error("the sync client was called from its own thread; call it from another")
        finished: list[asyncio.Future[T]] = []
        # Once, and again after an interrupt, which may come before the loop has been told or after.
        begin = functools.cache(lambda: self._begin(work, finished))
        try:
            self.loop.call_soon_threadsafe(begin)
            self._serve(finished)
        except BaseException:
            self.loop.call_soon_threadsafe(begin)
            self.loop.call_soon_threadsafe(lambda: self._task and self._task.cancel())
            self._serve(finished)
            raise
        return finished[0].result()

    def iterate(self, items: AsyncIterator[T]) -> Iterator[T]:
        """If it is dropped before its end, the loop closes `items`."""

        async def step() -> T:
            return await anext(items, _END)

        while (item := self.call(step())) is not _END:
            yield item

    def interrupt(self) -> None:
        """For the loop: make the thread's present or next call raise CancelledError, once."""
        self._interrupted = not (self._task and self._task.cancel())

    async def hand_over(self, function: Callable[[], T]) -> T:
        """For the loop: run `function` in the thread."""
        future: asyncio.Future[_Outcome] = self.loop.create_future()
        self._jobs.put(functools.partial(_settle, future, function, catching=Exception))
        result: T = _unpack(await future)
        return result

    def _begin(self, work: Awaitable[T], finished: "list[asyncio.Future[T]]") -> None:
        def end(task: "asyncio.Future[T]") -> None:
            if not task.cancelled():
                task.exception()  # or asyncio would print it, if the thread has stopped waiting
            finished.append(task)
            self._jobs.put(lambda: None)

        _caller.set(self)
        self._task = asyncio.ensure_future(work)
        self._task.add_done_callback(end)
        if self._interrupted:
            self.interrupt()

    def _serve(self, finished: list[Any]) -> None:
        while not finished:
            try:
                job = self._jobs.get(timeout=_WAKE_SECONDS)
            except queue.Empty:
                continue
            job()


def call(work: Awaitable[T]) -> T:
    return Portal().call(work)


def iterate(items: AsyncIterator[T]) -> Iterator[T]:
    return Portal().iterate(items)


async def notify(callback: Callable[[T], object], value: T) -> None:
    """Call a user's callback where they called from, and wait for it."""
    caller = _waiting_caller()
    result = await caller.hand_over(lambda: callback(value)) if caller else callback(value)
    if inspect.isawaitable(result):
        await result


async def blocking(function: Callable[[Portal], T]) -> T:
    """Run code that blocks, off the loop. Cancelling this raises CancelledError in its next call."""
    portal = Portal(asyncio.get_running_loop())
    if caller := _waiting_caller():
        return await caller.hand_over(lambda: function(portal))
    thread = _start_thread(lambda: function(portal))
    try:
        await asyncio.wait([thread])
    except asyncio.CancelledError:
        portal.interrupt()
        await _tasks.clean_up(thread, what="stop a transfer", seconds=30)
        raise
    result: T = _unpack(thread.result())
    return result


async def in_thread(function: Callable[[], T]) -> T:
    """For what may block for ever, such as reading a pipe. Cancelling this leaves the thread behind."""
    result: T = _unpack(await _start_thread(function))
    return result


def _waiting_caller() -> Portal | None:
    """Tasks inherit the variable, but only the task that the thread waits for may give it work."""
    caller = _caller.get()
    return caller if caller and caller._task is asyncio.current_task() else None


def _start_thread(function: Callable[[], object]) -> "asyncio.Future[_Outcome]":
    # Not the loop's executor: that has few threads, name look-ups need them, and it is joined at exit.
    future: asyncio.Future[_Outcome] = asyncio.get_running_loop().create_future()
    work = functools.partial(_settle, future, function, catching=BaseException)
    threading.Thread(target=work, name="sandgate-io", daemon=True).start()
    return future


def _settle(
    future: "asyncio.Future[_Outcome]", function: Callable[[], object], *, catching: type[BaseException]
) -> None:
    def deliver(outcome: _Outcome) -> None:
        if not future.done():
            future.set_result(outcome)

    if future.cancelled():
        return
    try:
        outcome: _Outcome = function(), None
    except catching as error:
        outcome = None, error
    with contextlib.suppress(RuntimeError):  # the loop has been closed
        future.get_loop().call_soon_threadsafe(deliver, outcome)


def _unpack(outcome: _Outcome) -> Any:
    result, error = outcome
    if error is not None:
        raise error
    return result


def _running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None


def _background_loop() -> asyncio.AbstractEventLoop:
    """The one loop of all sync clients in this process."""
    if loop := _loops.get(os.getpid()):
        return loop
    with _starting:
        if os.getpid() not in _loops:
            loop = asyncio.new_event_loop()
            loop.set_exception_handler(lambda _, context: logger.debug("In the event loop: %s", context))
            threading.Thread(target=loop.run_forever, name="sandgate", daemon=True).start()
            _loops[os.getpid()] = loop
    return _loops[os.getpid()]
