"""A Sandbox's own checkpoint: storing the latest, pausing, and choosing what the next pod starts from."""

import contextlib

from msgspec.structs import replace

from sandgate import access, assignment, checkpoints, entry, moments, names, stamps
from sandgate.models.base import Json
from sandgate.reasons import Blocked, Reason
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle
from sandgate_operator.pods import pod_status
from sandgate_operator.runtime.context import Context

_REST_IS_LOST = "any later changes outside its Drives are lost."


def with_pod_details(
    context: Context, taken: checkpoints.Checkpoint | None, placed: stamps.PlacedPod
) -> checkpoints.Checkpoint | None:
    """Add what the agent does not know: the images, the node and its architecture.

    Returns None while an image is unknown, because that checkpoint could not be restored.
    """
    if taken is None or not taken.workspaces.keys() <= placed.images.keys():
        return None
    parts = {name: replace(part, image=placed.images[name]) for name, part in taken.workspaces.items()}
    return replace(
        taken, workspaces=parts, node=placed.node, architecture=context.architecture_of(placed.node)
    )


async def save_latest(handle: SandboxHandle, placed: stamps.PlacedPod, pod: Json | None) -> stamps.PlacedPod:
    """Store the pod's images and its latest checkpoint in the placement, so that they outlast the pod."""
    report, placement = handle.context.agents.report(placed.node, placed.uid), handle.placement
    placed = replace(placed, images=(pod_status.images(pod) if pod else {}) | placed.images)
    latest = _latest(handle, report.checkpoint if report else None, placed)
    await handle.update_placement(
        pod=placed, checkpoint=latest if placed.fate != "Restored" else placement.checkpoint
    )
    return placed


async def pause(handle: SandboxHandle, placed: stamps.PlacedPod) -> None:
    """Take a checkpoint, and then retire the pod, which takes another as it stops. Always raises Blocked."""
    context, taken = handle.context, None
    pausing = Blocked(Reason.PAUSING, "Taking a checkpoint.")
    if placed.node is not None:
        link, purpose = context.agents.require(placed.node), handle.sandbox.metadata.generation
        taken = context.checkpoint_jobs.take(
            link, handle.key, placed.uid, purpose=purpose, while_running=pausing
        )
        if taken is not None and with_pod_details(context, taken, placed) is None:
            raise pausing
    retired = replace(placed, retiring=f"Pod {placed.name} is paused.", fate="Paused")
    await handle.update_placement(pod=retired, checkpoint=_latest(handle, taken, placed))
    raise pausing


async def retake_if_access_widened(
    handle: SandboxHandle, placed: stamps.PlacedPod, report: assignment.Report
) -> None:
    """Take a new checkpoint when more people may enter.

    The last one may hold files that were removed from the pod before those people were let in.
    """
    last = handle.placement.checkpoint
    if last is None or not checkpoints.is_outgrown(last, *handle.access_state):
        return
    if not report.has_run:
        await handle.update_placement(checkpoint=checkpoints.as_present(last, *handle.access_state))
    elif report.applied and all(each.phase == "Running" for each in report.workspaces.values()):
        # The agent's next report carries the result. The next reconcile retries a failure.
        with contextlib.suppress(Blocked):
            link, waiting = handle.context.agents.require(placed.node), Blocked(Reason.STARTING, "")
            handle.context.checkpoint_jobs.take(
                link, handle.key, placed.uid, purpose=last.id, while_running=waiting
            )


async def choose_restart_point(handle: SandboxHandle, placed: stamps.PlacedPod) -> None:
    """Now that the pod is gone, store which checkpoint the next one starts from, and why."""
    last, held, why = handle.placement.checkpoint, False, placed.retiring
    if placed.fate == "Restored":
        why = f"{why} It starts again from the snapshot."
    elif last is not None and not handle.deleting:
        sharing, restricted = handle.access_state
        last, held = checkpoints.without_opened(last, restricted), not sharing.within(last.sharing)
        # Only a confirmation that the owner gives after this moment releases a withheld checkpoint.
        last = replace(last, sharing=replace(last.sharing, confirmed=sharing.confirmed))
        if last.final and last.is_of(placed.uid):
            why = None if placed.fate == "Paused" else f"{why} Its files were checkpointed as it stopped."
        else:
            why = f"{why} It starts again from the checkpoint of {moments.text(last.taken)}; {_REST_IS_LOST}"
    elif placed.fate == "Paused":
        why = None
    else:
        why = f"{why} It has no checkpoint, and starts again from its image; {_REST_IS_LOST}"
    changes = {} if placed.fate == "Replaced" else {"last_made": 0}
    await handle.update_placement(pod=None, checkpoint=last, held=held, last_replacement=why, **changes)


async def check_may_start(handle: SandboxHandle) -> None:
    """Raise Blocked if a Sandbox that has no pod is paused, or its checkpoint is withheld."""
    last, sharing = handle.placement.checkpoint, access.sharing(handle.sandbox)
    if last is not None and (outsiders := entry.outsiders(last.visitors, sharing)):
        # No agent is there to report these outsiders, and the owner may confirm before there is one.
        why = entry.why_withheld([person.name for person in outsiders])
        last = replace(last, visitors=tuple(each for each in last.visitors if each not in outsiders))
        await handle.update_placement({names.WITHHELD_ANNOTATION: why}, checkpoint=last)
    if last is not None and handle.placement.held:
        if not sharing.within(last.sharing) and sharing.confirmed == last.sharing.confirmed:
            raise Blocked(
                Reason.CHECKPOINT_WITHHELD,
                f"Its pod was lost, and more people may enter than could when its checkpoint was taken, at "
                f"{moments.text(last.taken)}. {sharing.owner} can narrow access again, or accept it with "
                "`sandgate access confirm`.",
            )
        await handle.update_placement(held=False)
    if handle.sandbox.spec.paused:
        await handle.update_placement(awake_since=None)
        raise Blocked(Reason.PAUSED, "It has no pod, and holds no Drive. Resume it with `sandgate resume`.")


def _latest(
    handle: SandboxHandle, taken: checkpoints.Checkpoint | None, placed: stamps.PlacedPod
) -> checkpoints.Checkpoint | None:
    last, new = handle.placement.checkpoint, with_pod_details(handle.context, taken, placed)
    return last if new is None or (last and last.is_of(placed.uid) and last.taken > new.taken) else new
