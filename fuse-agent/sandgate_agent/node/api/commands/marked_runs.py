"""The mark before a command. It is taken within the request that starts it, which saves two round trips."""

import asyncio
import contextlib
import uuid

from sandgate import changes, entry
from sandgate.files import Failure
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import marks
from sandgate_agent.fileapi import failures
from sandgate_agent.node.api.changes import marking
from sandgate_agent.node.pods.pod import Pod
from sandgate_agent.node.workers.worker_process import WorkerGone
from sandgate_agent.store import stores


class MarkedRun:
    def __init__(self, drives: marking.Marking, mark: marks.Mark) -> None:
        self._drives, self._mark = drives, mark
        self.shown: changes.Mark = drives.shown(mark)

    @classmethod
    async def begin(cls, pod: Pod, attempt: entry.Attempt, store: stores.Store) -> "MarkedRun":
        if (terms := pod.entry_gate.terms) is None:
            raise failures.unavailable("the pod is taking on a change")
        drives = marking.Marking(pod, terms, attempt, head.locate_namespace(store, terms.namespace))
        try:
            made = cls(drives, await drives.take(str(uuid.uuid4())))
        except WorkerGone:
            raise failures.unavailable("the pod's worker has stopped") from None
        except errors.DriveError as error:
            raise failures.from_error(error) from error
        pod.lifecycle.audit("mark", attempt.person.name, {"mark": made.shown.id})
        return made

    async def is_unchanged(self) -> bool:
        """False also if that is not known, so that the client asks for the changes."""
        with contextlib.suppress(OSError, WorkerGone, errors.DriveError, Failure):
            await self._drives.flush()
            pairs = await asyncio.to_thread(self._drives.present, self._mark.states)
            return all(then.commit.root == now.root for then, now in pairs)
        return False
