"""All that the server asks of the event loop that drives it."""

from collections.abc import Awaitable, Callable
from typing import Protocol, TypeVar

T = TypeVar("T")


class Runtime(Protocol):
    async def wait(self, work: Callable[[], T], *, on_store: bool) -> T:
        """Run blocking work in a thread, and answer other requests meanwhile."""

    async def sleep(self, seconds: float) -> None: ...

    async def together(self, *tasks: Callable[[], Awaitable[None]]) -> None:
        """Run them side by side. None may raise."""

    def spawn(self, task: Callable[[], Awaitable[None]]) -> None:
        """Start a task soon. Any thread may call this."""
