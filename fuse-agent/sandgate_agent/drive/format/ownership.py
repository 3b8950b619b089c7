"""Who may move `head`. Each function is pure, and computes the next `head` from the present one.

Each also recognises its own earlier work, because a swap that was stored can come back as a conflict.
"""

from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head

# More inode numbers than a full journal can use. A fenced writer's successor skips them, so that restoring
# the rescued snapshot cannot give a reader another file under a number that it knows.
INODE_GAP = 1 << 20


class OvertakenByCollector(errors.StoreUnavailable):
    """A collection began during an upload, and may delete it. The commit must be built again."""


def is_writer(current: head.Head | None, token: str) -> bool:
    return current is not None and current.writer is not None and current.writer.token == token


def acquire(old: head.Head | None, drive: str, claim: head.Claim, *, take_over: bool, now: int) -> head.Head:
    if old is None or old.drive is None:
        raise errors.DriveNotFound(drive)
    if is_writer(old, claim.token):
        return old
    if find_fenced(old, claim.token):  # an earlier swap was stored, and has been fenced already
        raise taken_over_error(old, drive)
    if old.writer is not None:
        if not take_over:
            raise errors.DriveInUse(drive, old.writer.holder)
        old = fence(old, now=now)
    return replace(old, epoch=old.epoch + 1, writer=claim)


def fence(old: head.Head, *, now: int) -> head.Head:
    if old.writer is None or old.drive is None:
        return old
    entry = head.FencedWriter(claim=old.writer, epoch=old.epoch, drive=old.drive, fenced_ns=now)
    commit = replace(old.drive.commit, next_inode=old.drive.commit.next_inode + INODE_GAP)
    return replace(old, drive=replace(old.drive, commit=commit), writer=None, fenced=(*old.fenced, entry))


def find_fenced(current: head.Head, token: str) -> head.FencedWriter | None:
    return next((entry for entry in current.fenced if entry.claim.token == token), None)


def resume(old: head.Head | None, drive: str, claim: head.Claim, *, seen_revision: int) -> head.Head:
    """Always changes `head`, so that a swap which the dead process had under way fails."""
    current, _ = require_writer(old, drive, claim.token)
    if current.revision > seen_revision:
        return replace(current, writer=claim)
    return replace(current, writer=claim, revision=current.revision + 1)


def require_writer(current: head.Head | None, drive: str, token: str) -> tuple[head.Head, head.LiveDrive]:
    if current is None:
        raise errors.Damaged(f"the head of Drive {drive} is missing from the store")
    if current.drive is None or not is_writer(current, token):
        raise taken_over_error(current, drive)
    return current, current.drive


def taken_over_error(current: head.Head, drive: str) -> errors.Fenced:
    successor = current.writer.holder if current.writer else "another writer"
    return errors.Fenced(
        f"Drive {drive} was taken over by {successor}; unpublished changes stay in the journal"
    )


def copied_state_error(drive: str) -> errors.Fenced:
    return errors.Fenced(f"Drive {drive} was changed by a copy of this writer's state directory")


def publish(
    old: head.Head | None, drive: str, token: str, *, base: head.Commit, commit: head.Commit, sweep: int
) -> head.Head:
    if old is not None and _is_published(old, token, commit):
        return old
    current, live = require_writer(old, drive, token)
    if live.commit != base:
        raise copied_state_error(drive)
    if current.sweep != sweep:
        raise OvertakenByCollector("a collection of garbage overtook the upload")
    return replace(current, drive=replace(live, commit=commit))


def release(old: head.Head | None, drive: str, token: str) -> head.Head:
    """Drop the claim of a writer that has nothing unpublished, whether or not it was fenced."""
    if old is None:
        raise errors.Damaged(f"the head of Drive {drive} is missing from the store")
    others = tuple(entry for entry in old.fenced if entry.claim.token != token)
    return replace(old, writer=None if is_writer(old, token) else old.writer, fenced=others)


def published_segment(commit: head.Commit, epoch: int) -> int:
    """How much of the journal of the writer of `epoch` a commit includes."""
    return commit.segment if commit.epoch == epoch else 0


def _is_published(current: head.Head, token: str, commit: head.Commit) -> bool:
    if is_writer(current, token):
        return current.drive is not None and current.drive.commit == commit
    return any(entry.claim.token == token and entry.drive.commit == commit for entry in current.fenced)
