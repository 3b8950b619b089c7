"""Small pieces on top of asyncio."""

import asyncio
import contextlib
import functools
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Coroutine, Generator
from typing import Any, ParamSpec, TypeVar

from sandgate.client._log import logger

P = ParamSpec("P")
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


def spawn(work: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
    """A task whose failure asyncio does not print if nobody asks for it."""
    task = asyncio.create_task(work)
    task.add_done_callback(lambda _: task.cancelled() or task.exception())
    return task


async def clean_up(work: Awaitable[object], *, what: str, seconds: float = 15) -> None:
    """Finish `work` though this task is cancelled, as anyio does at every await. A failure is only logged."""
    task, cancelled = spawn(asyncio.wait_for(work, seconds)), None
    while not task.done():
        try:
            await asyncio.wait([task])
        except asyncio.CancelledError as error:
            cancelled = error
    if not task.cancelled() and (failure := task.exception()):
        logger.warning("could not %s: %s", what, str(failure) or "there was no answer in time")
    if cancelled:
        raise cancelled


class Opening(Coroutine[Any, Any, T_co]):
    """A coroutine that `async with` and `async for` also take, in place of its result."""

    def __init__(self, work: Coroutine[Any, Any, T_co]) -> None:
        self._work, self._entered = work, contextlib.AsyncExitStack()

    def send(self, value: Any) -> Any:
        return self._work.send(value)

    def throw(self, *error: Any) -> Any:
        return self._work.throw(*error)

    def close(self) -> None:
        self._work.close()

    def __await__(self) -> Generator[Any, None, T_co]:
        return self._work.__await__()

    async def __aenter__(self) -> T_co:
        opened: Any = await self._work
        entered: T_co = await self._entered.enter_async_context(opened)
        return entered

    async def __aexit__(self, *failure: Any) -> None:
        await self._entered.__aexit__(*failure)

    async def __aiter__(self: "Opening[AsyncIterable[T]]") -> AsyncIterator[T]:
        async with self as items:
            async for each in items:
                yield each


def opening(method: Callable[P, Coroutine[Any, Any, T]]) -> Callable[P, Opening[T]]:
    @functools.wraps(method)
    def call(*args: P.args, **kwargs: P.kwargs) -> Opening[T]:
        return Opening(method(*args, **kwargs))

    return call
