"""Putting a mount back as it was at a mark."""

from sandgate import changes
from sandgate.files import Failure
from sandgate_agent.changes import attempts, jobs, planning
from sandgate_agent.changes.bounds import Bounds
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import gc_barrier, marks


def run(attempt: attempts.Attempt, job: jobs.Undo) -> changes.Outcome:
    location, bounds = attempt.location, Bounds(job.limits)

    def read() -> head.DriveState:
        born = location.read_live_drive().born
        if state := marks.read(location, job.sandbox_uid).state_at(job.mark, location.name, born):
            return state
        raise Failure(
            404, "MarkNotFound", "the mark has just been pushed out by newer ones; see `sandgate marks`"
        )

    mark = attempt.folder(gc_barrier.protect(location, read).commit, bounds)
    present = attempt.folder(attempt.present, bounds)
    plan = planning.undo(mark, present, bounds)
    done = attempts.describe(plan.edits, mark, present, bounds, related=True)
    edited = attempt.prepare(plan.edits, mark, present, exact=True)
    if edited and job.before is not None:
        # The workload may have written since that mark was taken, and all that is undone must be in it.
        marks.bring_up_to_date(location, job.sandbox_uid, job.before)
        attempt.publish(edited, present)
    return changes.Outcome(
        count=len(done), changes=done, left=attempts.names(plan.refused, bounds), denied=plan.denied
    )
