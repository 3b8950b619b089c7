"""An undo on all of a pod's Drives.

Each Drive changes in one commit. No store can change two at once, so an undo of several is saved in the pod
state first, and is then finished by whichever agent runs.
"""

import asyncio
import contextlib
from collections.abc import Callable

from msgspec.structs import replace

from sandgate import changes
from sandgate.files import Failure
from sandgate_agent.changes import jobs, reviewing
from sandgate_agent.drive.format import head
from sandgate_agent.drive.transfer import blobs
from sandgate_agent.fileapi import failures
from sandgate_agent.node.api.changes import marking, records, writers
from sandgate_agent.node.pods import pod_state


class Undo:
    """The caller runs one at a time for each pod."""

    def __init__(
        self,
        marks: marking.Marking,
        request: changes.UndoRequest,
        blob_source: Callable[[str], blobs.BlobSource],
    ) -> None:
        assert request.id is not None
        self._marks, self._pod, self._request, self._id = marks, marks.pod, request, request.id
        self._blob_source = blob_source

    async def run(self) -> changes.Outcome:
        marks, request, pending = self._marks, self._request, self._pod.unfinished_undo
        if pending and pending.request.id != self._id:
            raise failures.unavailable("an earlier undo is still being finished")
        await marks.flush()
        usable = await asyncio.to_thread(marks.usable)
        # A repeat must not take the first attempt's own mark for the latest.
        first = next((each for each in usable if each.request == self._id and each.undoes is not None), None)
        target = marks.find(usable, request.mark if first is None else str(first.undoes or changes.START))
        states = await asyncio.to_thread(marks.present, target.states)
        drives = [then.drive for then, _ in states if self._is_writable(then.drive)]
        outcomes = [
            await asyncio.to_thread(self._unwritable, *each) for each in states if each[0].drive not in drives
        ]
        named = changes.Outcome(count=0, mark=marking.identifier(target))
        if request.dry_run:
            self._audit("diff", {"mark": named.mark})
            return _combined(
                named, [*outcomes, *[await self._on(each, target.number, None) for each in drives]]
            )
        if pending:
            drives = [each for each in drives if each in pending.drives]
        elif len(drives) > 1:
            # Whatever would refuse the second must do so before the first has changed.
            for each in drives:
                await self._on(each, target.number, None)
        before = await marks.take(self._id, undoes=target.number)
        named = replace(named, before=marking.identifier(first or before))
        self._audit("undo", {"requestId": self._id, "mark": named.mark, "before": named.before})
        try:
            outcome = _combined(
                named, [*outcomes, *await self._on_each(drives, target.number, before.number)]
            )
        except Exception as error:
            with contextlib.suppress(OSError):
                self._audit("result", records.of_outcome(self._id, error))
            raise
        with contextlib.suppress(OSError):
            self._audit("result", records.of_outcome(self._id, outcome))
        return outcome

    async def _on_each(self, drives: list[str], mark: int, before: int) -> list[changes.Outcome]:
        outcomes, pod = list[changes.Outcome](), self._pod
        for index, drive in enumerate(drives):
            if len(drives) > 1:
                pod.set_unfinished_undo(
                    pod_state.UnfinishedUndo(self._marks.attempt, self._request, tuple(drives[index:]))
                )
            try:
                outcomes.append(await self._on(drive, mark, before))
            except Failure as error:
                if error.code == 503 or not outcomes:
                    raise
                done = ", ".join(self._marks.mounts[each].path for each in drives[:index])
                message = f"{error}. Only {done} was put back; undo that with mark {before}"
                raise Failure(error.code, error.reason, message) from error
        pod.set_unfinished_undo(None)
        return outcomes

    async def _on(self, drive: str, mark: int, before: int | None) -> changes.Outcome:
        marks, pod = self._marks, self._pod
        limits = marks.limits(drive, self._request.selection)
        async with pod.unchanging_rules() as rules:
            if (mount := pod.writable_mount(marks.location.namespace, drive)) is None:
                raise failures.writer_changing()
            limits = replace(limits, layers=rules[mount.directory])
            job = jobs.Undo(limits=limits, sandbox_uid=marks.claim.sandbox_uid, mark=mark, before=before)
            return await writers.run_in_worker(mount, job, marks.attempt.person.name)

    def _is_writable(self, drive: str) -> bool:
        bound = self._marks.mounts[drive].drive
        return bound is not None and bound.grant.writable

    def _unwritable(self, then: head.DriveState, now: head.Commit) -> changes.Outcome:
        """Blocks. All that has changed on a read-only mount is left."""
        limits = self._marks.limits(then.drive, self._request.selection)
        try:
            found = reviewing.Review(
                self._blob_source(then.drive), then.commit, now, limits, related=True
            ).found
            paths = [each.path for each in found]
        except Failure:  # too many to list
            paths = [b""]
        return changes.Outcome(
            count=0, left=tuple(changes.Name.of(limits.mount.encode() + each) for each in paths)
        )

    def _audit(self, operation: str, details: dict[str, object]) -> None:
        self._pod.lifecycle.audit(operation, self._marks.attempt.person.name, details)


def _combined(named: changes.Outcome, parts: list[changes.Outcome]) -> changes.Outcome:
    return replace(
        named,
        count=sum(each.count for each in parts),
        changes=tuple(change for each in parts for change in each.changes),
        left=tuple(name for each in parts for name in each.left),
        denied=sum(each.denied for each in parts),
    )
