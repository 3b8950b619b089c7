"""Checkpoints in progress. They run in the background, because a large one would stall a reconcile."""

import asyncio
import dataclasses
import time
from collections.abc import Callable, Hashable

from sandgate import checkpoints
from sandgate.reasons import Blocked, Reason
from sandgate_operator.agents.link import AgentError, AgentLink
from sandgate_operator.kube.cache import Key

RETRY_SECONDS = 3.0
# A result that no reconcile has collected after this long is dropped.
_KEPT_SECONDS = 20


@dataclasses.dataclass
class _Job:
    """One attempt at a checkpoint."""

    task: asyncio.Task[checkpoints.Checkpoint | None]
    # Why the attempt before this one failed.
    fault: str | None
    ended: float = 0


class CheckpointJobs:
    """At most one job for each pod and purpose. A reconcile calls `take` until the job has a result."""

    def __init__(self) -> None:
        # This is called with the Sandbox when its checkpoint has succeeded or failed.
        self.on_done: Callable[[Key], None] = lambda sandbox: None
        self._jobs: dict[Hashable, _Job] = {}

    def take(
        self, link: AgentLink, sandbox: Key, pod_uid: str, *, purpose: Hashable, while_running: Blocked
    ) -> checkpoints.Checkpoint | None:
        """Start a checkpoint for this purpose, or return the finished one. None if the pod never ran.

        Raises `while_running` until it is done, and another Blocked if the last attempt failed.
        """
        job_key = pod_uid, purpose
        job = self._jobs.get(job_key)
        if job is None:
            job = self._start(job_key, link, sandbox, fault=None)
        elif job.task.done():
            try:
                return self._jobs.pop(job_key).task.result()
            except AgentError as error:
                self._jobs[job_key], job.fault = job, str(error)
            if time.monotonic() - job.ended >= RETRY_SECONDS:
                self._start(job_key, link, sandbox, fault=job.fault)
        if job.fault:
            message = f"Sandbox {sandbox[1]} cannot be checkpointed, so its pod stays as it is: {job.fault}"
            raise Blocked(Reason.CHECKPOINT_FAILED, message)
        raise while_running

    def _start(
        self, job_key: tuple[str, Hashable], link: AgentLink, sandbox: Key, *, fault: str | None
    ) -> _Job:
        job = self._jobs[job_key] = _Job(asyncio.create_task(link.checkpoint(job_key[0])), fault)

        def forget() -> None:
            if self._jobs.get(job_key) is job:
                del self._jobs[job_key]

        def ended(task: asyncio.Task[checkpoints.Checkpoint | None]) -> None:
            if not task.cancelled():
                task.exception()  # Otherwise asyncio logs a failure that nobody collected.
                job.ended = time.monotonic()
                task.get_loop().call_later(_KEPT_SECONDS, forget)
                self.on_done(sandbox)

        job.task.add_done_callback(ended)
        return job
