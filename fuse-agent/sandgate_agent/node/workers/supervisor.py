"""Keeps a worker on one FUSE connection, whatever becomes of the last.

It has a task of its own, since the pod's may be waiting for a call on that very mount.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

import msgspec

from sandgate_agent.node.host.context import Node
from sandgate_agent.node.workers.worker_process import Worker, WorkerGone
from sandgate_agent.protocol import messages

logger = logging.getLogger(__name__)

# The kernel resends a request that killed a worker, so it would kill every other.
_SHORT_LIFE_SECONDS, _MOST_SHORT_LIVES = 1.0, 10
_MOST_ASKS = 5
_RESUME_SECONDS, _RETRY_SECONDS = 600, 0.25


class Lost(Exception):
    """Why the connection can never be served again. It completes "Pod X ..."."""


class Supervisor:
    def __init__(
        self,
        node: Node,
        connection: int,
        ledger: int,
        *,
        in_force: Callable[[], messages.Configure | None],
        on_change: Callable[[], None],
        on_death: Callable[[], None],
    ) -> None:
        self.lost: str | None = None
        # Why calls are waiting.
        self.fault: str | None = None
        self._node, self._descriptors = node, (connection, ledger)
        self._in_force, self._on_change, self._on_death = in_force, on_change, on_death
        self._latest: Worker | None = None
        self._serving = False
        self._moved = asyncio.Event()
        self._task = asyncio.create_task(self._run())

    @property
    def worker(self) -> Worker | None:
        """The one that serves now."""
        return self._latest if self._serving and self._latest and self._latest.alive else None

    @property
    def status(self) -> messages.Status:
        return self._latest.status if self._latest else messages.Status(volumes={})

    async def ask(self, request: messages.Request, *, patience: float) -> messages.Done:
        """One request at a time. If the worker dies over it, the next is asked."""
        for _ in range(_MOST_ASKS):
            while (worker := self.worker) is None:
                if self.lost or self._task.done():
                    raise WorkerGone
                await self._moved.wait()
            with contextlib.suppress(WorkerGone):
                done = await worker.ask(request, patience=patience)
                if done.lost is None:
                    return done
                self._lose(done.lost)
        self._lose("lost its mounts when its workers kept failing")
        raise WorkerGone

    async def retire(self) -> Worker | None:
        """Start no more workers. Returns the one that serves, which is then the caller's to end."""
        self._task.cancel()
        await asyncio.wait([self._task])
        worker, self._serving = self.worker, False
        self._changed()
        if self._latest and not worker:
            await self._latest.kill()
        return worker

    async def _run(self) -> None:
        short_lives = 0
        try:
            while short_lives < _MOST_SHORT_LIVES:
                started = time.monotonic()
                try:
                    await self._serve_once()
                except OSError as error:
                    logger.error("A worker cannot be started: %r", error)
                    await asyncio.sleep(_RETRY_SECONDS)
                except WorkerGone:
                    pass
                self._on_death()
                short_lives = short_lives + 1 if time.monotonic() - started < _SHORT_LIFE_SECONDS else 0
            self._lose("lost its mounts when its workers kept stopping")
        except Lost as why:
            self._lose(str(why))

    async def _serve_once(self) -> None:
        self._serving, last = False, self.status
        worker = self._latest = await self._node.spawner.start(*self._descriptors, on_status=self._on_change)
        worker.status = messages.Status(volumes=last.volumes)
        if in_force := self._in_force():
            await self._resume(worker, in_force)
        self._serving, self.fault = True, None
        self._changed()
        await worker.until_gone()

    async def _resume(self, worker: Worker, in_force: messages.Configure) -> None:
        request = msgspec.structs.replace(in_force, resend=self._node.settings.resend_requests)
        deadline = time.monotonic() + _RESUME_SECONDS
        while (done := await worker.ask(request, patience=_RESUME_SECONDS)).errors or done.lost:
            fault = "; ".join(done.errors.values())
            if done.lost or time.monotonic() > deadline:
                raise Lost(done.lost or f"lost its mounts when its new worker could not open them: {fault}")
            self.fault = f"Calls wait, since a new worker cannot open the mounts yet: {fault}"
            self._changed()
            await asyncio.sleep(_RETRY_SECONDS)

    def _lose(self, why: str) -> None:
        self.lost, self.fault, self._serving = self.lost or why, None, False
        self._task.cancel()
        self._changed()

    def _changed(self) -> None:
        self._moved.set()
        self._moved = asyncio.Event()
        self._on_change()
