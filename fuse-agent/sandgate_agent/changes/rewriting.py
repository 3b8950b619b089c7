"""Running an undo or a merge on a Drive that is open for writing."""

from sandgate import changes
from sandgate_agent.changes import attempts, jobs, merging, undoing
from sandgate_agent.drive import api
from sandgate_agent.drive.format import ownership
from sandgate_agent.drive.history import gc_barrier


def run(
    drive: api.Drive,
    job: jobs.Job,
    *,
    pinned: attempts.Path = (),
    before_swap: attempts.BeforeSwap = lambda removed: None,
) -> tuple[changes.Outcome, bool]:
    """Blocks. Also returns whether a commit was published: then changes wait for `end_replacement`."""
    replacement, published = drive.begin_replacement(), False

    def once() -> tuple[changes.Outcome, bool]:
        replacement.reserve()
        attempt = attempts.Attempt(drive, replacement, pinned, before_swap)
        try:
            outcome = undoing.run(attempt, job) if isinstance(job, jobs.Undo) else merging.run(attempt, job)
        except ownership.OvertakenByCollector:
            raise gc_barrier.Overtaken from None
        finally:
            attempt.source.clear_memory()
        return outcome, attempt.published

    try:
        outcome, published = gc_barrier.retry("the change", once)
    finally:
        if not published:
            drive.end_replacement()
    return outcome, published
