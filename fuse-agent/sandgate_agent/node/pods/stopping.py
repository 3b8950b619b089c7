"""Seeing one container to its end: the last checkpoint, and the grace period.

The operator gives a pod that it stops by choice a very long grace period, so that the kubelet cannot cut the
checkpoint short. So it is the agent that holds the container to its template's.
"""

import asyncio
import contextlib
import logging
import signal
from collections.abc import Awaitable, Callable

from sandgate import assignment
from sandgate_agent.drive.base import errors
from sandgate_agent.node.containers import containers
from sandgate_agent.node.workers.worker_process import WorkerGone

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 1
# The launcher gets this much more than the grace period, in which it normally ends by itself.
_MARGIN_SECONDS = 5


class Stop:
    """The stopping of one container. It does nothing until it is asked to."""

    def __init__(
        self,
        container: containers.Container,
        *,
        processes: Callable[[], list[int]],
        checkpoint: Callable[[], Awaitable[object]],
        on_attempt: Callable[[str | None], None],
    ) -> None:
        """`on_attempt` is told why each attempt at the last checkpoint failed, or None when one works."""
        self._container, self._processes = container, processes
        self._checkpoint, self._on_attempt = checkpoint, on_attempt
        self._saving: asyncio.Task[None] | None = None
        self._deadline: asyncio.Task[None] | None = None
        self._discarded = asyncio.Event()

    @property
    def has_begun_saving(self) -> bool:
        """Whether nothing but the launcher runs in the container any more."""
        return self._saving is not None

    @property
    def is_saving(self) -> bool:
        """Whether the launcher has to keep the container, and so its files, for now."""
        return self._saving is not None and not self._saving.done() and not self._discarded.is_set()

    def save(self) -> asyncio.Task[None]:
        """Take the last checkpoint. Call this once every other process has ended."""
        self._saving = self._saving or asyncio.create_task(self._save())
        return self._saving

    def expect(self, ending: assignment.Ending, *, grace_seconds: int, has_files: bool) -> None:
        if ending != "Replaced" or not has_files:
            self._discarded.set()
        self._deadline = self._deadline or asyncio.create_task(self._end_after(grace_seconds))

    def abandon(self) -> None:
        """Nobody will answer its launcher again, so it must not wait."""
        if self._deadline is not None:
            self._kill()

    def cancel(self) -> None:
        for task in filter(None, (self._saving, self._deadline)):
            task.cancel()

    async def _save(self) -> None:
        while containers.is_alive(self._container) and not self._discarded.is_set():
            try:
                await self._checkpoint()
            except (errors.DriveError, OSError, WorkerGone) as error:
                logger.warning("A stopping container cannot be checkpointed: %s", error)
                self._on_attempt(str(error) or repr(error))
            else:
                self._on_attempt(None)
                return
            await asyncio.sleep(_RETRY_SECONDS)

    async def _end_after(self, grace_seconds: int) -> None:
        await asyncio.sleep(grace_seconds + _MARGIN_SECONDS)
        while not (self._saving or self._discarded.is_set()):
            # The workload has kept its launcher from ending it.
            if not await asyncio.to_thread(
                lambda: containers.kill_others(self._container, self._processes())
            ):
                self.save()
            await asyncio.sleep(0.1)
        while self.is_saving:
            await asyncio.sleep(_RETRY_SECONDS)
        await asyncio.sleep(_RETRY_SECONDS)
        self._kill()

    def _kill(self) -> None:
        with contextlib.suppress(OSError):  # it has stopped
            containers.send_signal(self._container, signal.SIGKILL)
