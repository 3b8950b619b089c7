"""Keeps a worker running on one FUSE connection, by starting a new one whenever the last one dies.

This is a task of its own, because the pod's task may be waiting for a call on that same mount.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

import msgspec

from sandgate_agent.node.workers.spawner import Spawner
from sandgate_agent.node.workers.worker_process import Worker, WorkerGone
from sandgate_agent.protocol import messages
from sandgate_agent.system import hung_tasks

logger = logging.getLogger(__name__)

# The kernel resends a request that killed a worker, and it would kill each new one too. So give up after this
# many workers in a row have each died within a second.
_SHORT_LIFE_SECONDS, _MAX_SHORT_LIVES = 1.0, 10
_MAX_ATTEMPTS = 5
_RESUME_SECONDS, _RETRY_SECONDS = 600, 0.25


class Lost(Exception):
    """The connection can never be served again. The message completes "Pod X ..."."""


class Supervisor:
    """Starts the workers of one connection, and gives each the configuration that is in force."""

    def __init__(
        self,
        spawner: Spawner,
        connection: int,
        resume_log: int,
        *,
        resend_requests: bool,
        features: messages.Features,
        in_force: Callable[[], messages.Configure | None],
        on_change: Callable[[], None],
        on_death: Callable[[], None],
    ) -> None:
        # Why the connection can never be served again.
        self.lost: str | None = None
        # Why calls on the mount are waiting, if they are.
        self.fault: str | None = None
        self._spawner, self._descriptors = spawner, (connection, resume_log)
        self._resend_requests, self._features = resend_requests, features
        self._in_force, self._on_change, self._on_death = in_force, on_change, on_death
        self._latest: Worker | None = None
        self._serving = False
        self._state_changed = asyncio.Event()
        self._task = asyncio.create_task(self._run())

    @property
    def worker(self) -> Worker | None:
        """The worker that is serving now, if any."""
        return self._latest if self._serving and self._latest and self._latest.alive else None

    @property
    def status(self) -> messages.Status:
        return self._latest.status if self._latest else messages.Status(volumes={})

    async def ask(self, request: messages.Request, *, timeout: float) -> messages.Done:
        """Send one request at a time. If the worker dies before it answers, the next worker is asked."""
        for _ in range(_MAX_ATTEMPTS):
            while (worker := self.worker) is None:
                if self.lost or self._task.done():
                    raise WorkerGone
                await self._state_changed.wait()
            with contextlib.suppress(WorkerGone):
                done = await worker.ask(request, timeout=timeout)
                if done.lost is None:
                    return done
                self._give_up(done.lost)
        self._give_up("lost its mounts when its workers kept failing")
        raise WorkerGone

    async def stop(self) -> Worker | None:
        """Start no more workers. Returns the one that is serving, which the caller must then end."""
        self._task.cancel()
        await asyncio.wait([self._task])
        worker, self._serving = self.worker, False
        self._notify()
        if self._latest and not worker:
            await self._latest.kill()
        return worker

    async def _run(self) -> None:
        short_lives = 0
        try:
            while short_lives < _MAX_SHORT_LIVES:
                started = time.monotonic()
                try:
                    await self._run_one_worker()
                except OSError as error:
                    logger.error("A worker cannot be started: %r", error)
                    await asyncio.sleep(_RETRY_SECONDS)
                except WorkerGone:
                    pass
                self._on_death()
                short_lives = short_lives + 1 if time.monotonic() - started < _SHORT_LIFE_SECONDS else 0
            self._give_up("lost its mounts when its workers kept stopping")
        except Lost as why:
            self._give_up(str(why))

    async def _run_one_worker(self) -> None:
        self._serving, last = False, self.status
        worker = self._latest = await self._spawner.start(
            *self._descriptors, features=self._features, on_status=self._on_change
        )
        worker.status = messages.Status(volumes=last.volumes)
        if in_force := self._in_force():
            await self._resume(worker, in_force)
        self._serving, self.fault = True, None
        self._notify()
        await worker.until_gone()

    async def _resume(self, worker: Worker, in_force: messages.Configure) -> None:
        request = msgspec.structs.replace(in_force, resend=self._resend_requests)
        patience = hung_tasks.longest_wait(_RESUME_SECONDS)
        deadline = time.monotonic() + patience
        while (done := await worker.ask(request, timeout=patience)).errors or done.lost:
            fault = "; ".join(done.errors.values())
            if done.lost or time.monotonic() > deadline:
                raise Lost(done.lost or f"lost its mounts when its new worker could not open them: {fault}")
            self.fault = f"Calls wait, since a new worker cannot open the mounts yet: {fault}"
            self._notify()
            await asyncio.sleep(_RETRY_SECONDS)

    def _give_up(self, why: str) -> None:
        self.lost, self.fault, self._serving = self.lost or why, None, False
        self._task.cancel()
        self._notify()

    def _notify(self) -> None:
        self._state_changed.set()
        self._state_changed = asyncio.Event()
        self._on_change()
