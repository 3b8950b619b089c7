"""The decisions of a Sandbox's reconcile: when its pod goes, how it stops, and what the next starts from."""

from collections.abc import Mapping
from typing import Literal

from msgspec.structs import replace

from sandgate import assignment, checkpoints, claims, entry, moments, stamps
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked, Reason

# The grace period of a pod that we stop ourselves. Its commands still get only the template's, and its agent
# ends it as soon as the last checkpoint is stored, however long that takes.
CHECKPOINT_GRACE_SECONDS = 30 * 86400

_ANNOTATION_BYTES, _POD_RECORD_BYTES = 256 << 10, 2 << 10
_REST_IS_LOST = "any later changes outside its Drives are lost."
_CACHE_IS_LOST = (
    "With `writeCache`, the last writes to files that were open on its Drives may be lost, unless fsynced."
)


def require_room(annotations: Mapping[str, str]) -> None:
    """Raise unless a pod and its checkpoint can still be recorded in the Sandbox's annotations."""
    size = sum(len(key) + len(value.encode()) for key, value in annotations.items())
    if size > _ANNOTATION_BYTES - _POD_RECORD_BYTES:
        raise Blocked(
            Reason.INVALID_CLAIM,
            f"metadata.annotations: they take {size:,} of the {_ANNOTATION_BYTES:,} bytes that Kubernetes "
            "allows, which leaves no room to record a pod; remove some, or apply it with --server-side.",
        )


def ending(placed: stamps.PlacedPod, *, deleted: bool) -> assignment.Ending:
    return "Deleted" if deleted else "Discarded" if placed.fate == "Restored" else "Replaced"


def grace_seconds(how: assignment.Ending, report: assignment.Report | None) -> int | None:
    """The grace period with which to delete a pod. None is the template's."""
    has_work = how == "Replaced" and report is not None and report.has_run and not report.lost
    return CHECKPOINT_GRACE_SECONDS if has_work else None


def never_ran(placed: stamps.PlacedPod, report: assignment.Report | None) -> bool:
    """Of a pod that is gone. An agent that has lost a pod no longer knows what ran in it."""
    return (
        placed.never_ran
        or placed.node is None
        or (report is not None and not (report.lost or report.has_run))
    )


def loses_cache(template: TemplateSpec | None, report: assignment.Report | None) -> bool:
    """Whether writes that had returned may have gone with the pod's mounts."""
    return bool(template and template.write_cache and report and report.lost)


def latest(
    last: checkpoints.Checkpoint | None, new: checkpoints.Checkpoint | None, placed: stamps.PlacedPod
) -> checkpoints.Checkpoint | None:
    """Which checkpoint to keep: the stored one, or one that the pod's agent has reported."""
    if new is None or placed.fate == "Restored":
        return last
    return last if last and last.is_of(placed.uid) and last.taken > new.taken else new


def after_pod(
    placement: stamps.Placement, sharing: entry.Sharing, restricted: Mapping[str, bool]
) -> stamps.Placement:
    """Once its pod is gone: which checkpoint the next one starts from, and what is lost."""
    placed, last, held = placement.pod, placement.checkpoint, False
    assert placed is not None
    if last is not None and placed.fate != "Restored":
        last, held = checkpoints.without_opened(last, restricted), not sharing.within(last.sharing)
        # Only a confirmation that the owner gives after this moment releases a withheld checkpoint.
        last = replace(last, sharing=replace(last.sharing, confirmed=sharing.confirmed))
    why, lost = _outcome(placement, placed)
    if placed.cache_lost:
        why, lost = f"{why or placed.retiring} {_CACHE_IS_LOST}", True
    return replace(
        placement,
        pod=None,
        checkpoint=last,
        held=held,
        last_replacement=why,
        changes_lost=lost,
        last_made=placement.last_made if placed.fate == "Replaced" else 0,
    )


def _outcome(placement: stamps.Placement, placed: stamps.PlacedPod) -> tuple[str | None, bool]:
    last, why, paused = placement.checkpoint, placed.retiring, placed.fate == "Paused"
    if placed.fate == "Restored":
        return f"{why} It starts again from the snapshot, and its Drives stay as they are.", False
    if last is not None and last.final and last.is_of(placed.uid):
        return None if paused else f"{why} Its files were checkpointed as it stopped.", False
    if placed.never_ran and (paused or placement.changes_lost):
        # What became of the pod before it is still the news.
        return placement.last_replacement, placement.changes_lost
    if placed.never_ran:
        return f"{why} Nothing had run in it.", False
    if last is None:
        return f"{why} It has no checkpoint, and starts again from its image; {_REST_IS_LOST}", True
    return f"{why} It starts again from the checkpoint of {moments.text(last.taken)}; {_REST_IS_LOST}", True


def require_released(last: checkpoints.Checkpoint, sharing: entry.Sharing) -> None:
    """Raise while a withheld checkpoint still waits for its owner."""
    if not sharing.within(last.sharing) and sharing.confirmed == last.sharing.confirmed:
        raise Blocked(
            Reason.CHECKPOINT_WITHHELD,
            f"Its pod was lost, and more people may enter than could when its checkpoint was taken, at "
            f"{moments.text(last.taken)}. {sharing.owner} can narrow access again, or accept it with "
            "`sandgate access confirm`.",
        )


def paused(placement: stamps.Placement, *, idle: bool = False) -> Blocked:
    loss = f"{placement.last_replacement} " if placement.changes_lost else ""
    remedy = "It was idle, and wakes when it is next used." if idle else "Resume it with `sandgate resume`."
    return Blocked(Reason.PAUSED, f"{loss}It has no pod, and holds no Drive. {remedy}")


def has_files(claim: claims.Stamped, report: assignment.Report | None, *, agent_answers: bool) -> bool:
    """Whether there is anything for a fork or a snapshot to copy."""
    placement, placed = claim.placement, claim.placement.pod
    if claim.template is None or placement.held or placement.dropped:
        return False
    if placement.checkpoint is not None:
        return True
    if placed is None or placed.node is None:
        return False
    return report.has_run if report is not None else not agent_answers


def how_to_copy(
    claim: claims.Stamped, report: assignment.Report | None, *, agent_answers: bool
) -> Literal["stored", "take", "wait"]:
    """Whether a copy gets the stored checkpoint, or needs a new one. A pod that has not run takes none."""
    placed = claim.placement.pod
    if not has_files(claim, report, agent_answers=agent_answers):
        return "wait"
    if placed is None or placed.node is None:
        return "stored"
    if placed.retiring or (report is None and agent_answers):
        return "wait"
    # A copy normally waits for setup to end, but a deletion or a restore cannot wait for that in turn.
    is_leaving = claim.sandbox.metadata.deletion_timestamp is not None or claim.wanted_restore is not None
    if report is None or not report.has_run or is_leaving:
        return "take"
    started = all(
        each.phase in ("Running", "Failed") and name in placed.images
        for name, each in report.workspaces.items()
    )
    return "take" if started else "wait"
