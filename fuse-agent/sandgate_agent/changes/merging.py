"""Bringing what a draft or a fork has changed into another Drive."""

import logging
import time

from msgspec.structs import replace

from sandgate import changes
from sandgate.files import Failure
from sandgate_agent.changes import attempts, comparing, editing, jobs, listing, planning
from sandgate_agent.changes.bounds import Bounds
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import ancestry, gc_barrier, snapshots
from sandgate_agent.drive.tree import commits

logger = logging.getLogger(__name__)


def require_common(
    location: head.NamespaceLocation, one: ancestry.Member, other: ancestry.Member
) -> ancestry.Common:
    if found := ancestry.common(location, one, other):
        return found
    raise Failure(
        409,
        "NoCommonState",
        f"Drives {one.drive} and {other.drive} have no state in common: neither is a fork of the other or of "
        "the same Drive, or an earlier release made the fork; compare the two by name, and copy the files",
    )


def run(attempt: attempts.Attempt, job: jobs.Merge) -> changes.Outcome:
    return _Merge(attempt, job).run()


class _Merge:
    def __init__(self, attempt: attempts.Attempt, job: jobs.Merge) -> None:
        self._attempt, self._job, self._location, self._bounds = (
            attempt,
            job,
            attempt.location,
            Bounds(job.limits),
        )
        self._from = ancestry.Member(job.source, job.source_born)
        self._into = ancestry.member(self._location.read_state())
        self._note = ancestry.MergeNote(self._location, self._from, self._into)

    def run(self) -> changes.Outcome:
        attempt, job, bounds = self._attempt, self._job, self._bounds
        latest, common = self._read()
        if common.merge and common.merge.request == job.request:
            return changes.Outcome(count=common.merge.changes, snapshot=common.merge.snapshot)
        base, source, target = (
            attempt.folder(each, bounds) for each in (common.commit, latest, attempt.present)
        )
        changed = listing.real(comparing.differences(base, source, bounds), base, source)
        if job.expect is not None and job.expect != listing.identifier(changed, base, source):
            self._require_reviewed_whole(common.commit, latest)
        plan = planning.merge(changed, base, source, target, bounds, job.prefer)
        if plan.refused:
            return changes.Outcome(count=0, conflicts=attempts.names(plan.refused, bounds))
        done = attempts.describe(plan.edits, source, target, bounds, related=False)
        edited = attempt.prepare(plan.edits, source, target, exact=False)
        outcome = changes.Outcome(count=len(done), changes=done)
        if job.dry_run:
            return outcome
        if edited:
            outcome = replace(outcome, snapshot=self._snapshot())
            attempt.publish(edited, target)
        try:
            self._remember(latest, common, outcome)
        except Exception as error:
            # The merge stands. The next one finds these paths the same on both sides, and notes them.
            expected = isinstance(error, errors.DriveError | gc_barrier.Overtaken)
            logger.warning(
                "A merge into Drive %s is not noted: %r", self._location, error, exc_info=not expected
            )
        return outcome

    def _read(self) -> tuple[head.Commit, ancestry.Common]:
        location = self._location
        if not self._job.dry_run:
            self._note.reserve()
        return gc_barrier.protect_all(
            location,
            lambda: (
                location.drive(self._from.drive).read_state(self._from.born).commit,
                require_common(location, self._from, self._into),
            ),
            lambda found: [found[0].root, found[1].commit.root],
        )

    def _require_reviewed_whole(self, common: head.Commit, latest: head.Commit) -> None:
        """A part may be merged of a diff that was reviewed whole."""
        limits = self._job.limits
        if limits.selection != changes.Selection():
            bounds = Bounds(replace(limits, selection=changes.Selection()))
            base, source = (self._attempt.folder(each, bounds) for each in (common, latest))
            changed = listing.real(comparing.differences(base, source, bounds), base, source)
            if self._job.expect == listing.identifier(changed, base, source):
                return
        raise Failure(
            409,
            "NotAsReviewed",
            f"the changes of Drive {self._from.drive} are not those that were reviewed, "
            "so nothing was merged; "
            f"see `sandgate drive diff {self._from.drive}` again, "
            "with the same --only and --exclude or with none",
        )

    def _snapshot(self) -> str:
        location = self._location
        name = snapshots.generated_name(
            "before-merge", *self._into, self._job.request, self._attempt.present.root
        )
        snapshots.save(
            location,
            name,
            lambda: snapshots.from_drive(
                location, name, gc_barrier.protect(location, location.read_live_drive), uid=None
            ),
        )
        return name

    def _remember(self, latest: head.Commit, common: ancestry.Common, outcome: changes.Outcome) -> None:
        """Move the common state on, so that the next merge brings only what has changed since."""

        def write() -> None:
            self._note.write(
                self._moved_on(common.commit, latest), self._job.request, outcome.count, outcome.snapshot
            )

        try:
            write()
        except gc_barrier.Overtaken:
            if self._read() != (latest, common):
                raise
            write()

    def _moved_on(self, common: head.Commit, latest: head.Commit) -> head.Commit:
        """The common state with the paths that this merge covered as the source has them."""
        limits, bounds = self._job.limits, self._bounds
        if limits.folder == "/" and limits.selection == changes.Selection():
            return latest
        base, source = (self._attempt.folder(each, bounds) for each in (common, latest))
        if not (edits := planning.undo(source, base, bounds).edits):
            return common
        edited = editing.apply(edits, source, base, now=time.time_ns(), exact=True)
        like = replace(
            common, next_inode=edited.next_inode, inodes=edited.inodes, used_bytes=edited.used_bytes
        )
        return commits.with_rows(self._attempt.source, common, edited.rows, like)
