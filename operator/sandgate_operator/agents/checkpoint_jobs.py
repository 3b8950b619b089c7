"""Checkpoints take as long as a sandbox's changes are large, so they run beside the reconciles."""

import asyncio
import dataclasses
import time
from collections.abc import Callable, Hashable

from sandgate import checkpoints
from sandgate.reasons import Blocked, Reason
from sandgate_operator.agents.link import AgentError, AgentLink
from sandgate_operator.kube.cache import Key

RETRY_SECONDS = 3.0
# An answer that nobody has asked for by then is no longer wanted.
_KEPT_SECONDS = 20


@dataclasses.dataclass
class _Job:
    task: asyncio.Task[checkpoints.Checkpoint | None]
    # Why the attempt before this one failed.
    fault: str | None
    ended: float = 0


class CheckpointJobs:
    def __init__(self) -> None:
        # Called with the Sandbox whose checkpoint has ended, well or badly.
        self.on_done: Callable[[Key], None] = lambda sandbox: None
        self._jobs: dict[Hashable, _Job] = {}

    def take(
        self, link: AgentLink, sandbox: Key, pod_uid: str, *, purpose: Hashable, meanwhile: Blocked
    ) -> checkpoints.Checkpoint | None:
        """Raises Blocked until there is one for this purpose. None if nothing has run in the pod."""
        token = pod_uid, purpose
        job = self._jobs.get(token)
        if job is None:
            job = self._start(token, link, sandbox, fault=None)
        elif job.task.done():
            try:
                return self._jobs.pop(token).task.result()
            except AgentError as error:
                self._jobs[token], job.fault = job, str(error)
            if time.monotonic() - job.ended >= RETRY_SECONDS:
                self._start(token, link, sandbox, fault=job.fault)
        if job.fault:
            message = f"Sandbox {sandbox[1]} cannot be checkpointed, so its pod stays as it is: {job.fault}"
            raise Blocked(Reason.CHECKPOINT_FAILED, message)
        raise meanwhile

    def _start(
        self, token: tuple[str, Hashable], link: AgentLink, sandbox: Key, *, fault: str | None
    ) -> _Job:
        job = self._jobs[token] = _Job(asyncio.create_task(link.checkpoint(token[0])), fault)

        def forget() -> None:
            if self._jobs.get(token) is job:
                del self._jobs[token]

        def ended(task: asyncio.Task[checkpoints.Checkpoint | None]) -> None:
            if not task.cancelled():
                task.exception()  # or asyncio would report one that nobody came back for
                job.ended = time.monotonic()
                task.get_loop().call_later(_KEPT_SECONDS, forget)
                self.on_done(sandbox)

        job.task.add_done_callback(ended)
        return job
