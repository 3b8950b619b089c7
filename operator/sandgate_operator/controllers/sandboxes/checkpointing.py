"""A Sandbox's own checkpoint: recording the latest, pausing, and what stands when a pod has gone."""

import contextlib

from msgspec.structs import replace

from sandgate import access, assignment, checkpoints, entry, moments, names, stamps
from sandgate.models.base import Json
from sandgate.reasons import Blocked, Reason
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle
from sandgate_operator.pods import pod_status
from sandgate_operator.runtime.context import Context

_REST_IS_LOST = "any later changes outside its Drives are lost."


def completed(
    context: Context, taken: checkpoints.Checkpoint | None, placed: stamps.PlacedPod
) -> checkpoints.Checkpoint | None:
    """With what the agent does not know. None while an image is unknown: it could not be restored."""
    if taken is None or not taken.workspaces.keys() <= placed.images.keys():
        return None
    parts = {name: replace(part, image=placed.images[name]) for name, part in taken.workspaces.items()}
    return replace(
        taken, workspaces=parts, node=placed.node, architecture=context.architecture_of(placed.node)
    )


async def record(handle: SandboxHandle, placed: stamps.PlacedPod, pod: Json | None) -> stamps.PlacedPod:
    """Keep the pod's images and its last checkpoint, which must outlast it."""
    report, placement = handle.context.agents.report(placed.node, placed.uid), handle.placement
    placed = replace(placed, images=(pod_status.images(pod) if pod else {}) | placed.images)
    latest = _later(handle, report.checkpoint if report else None, placed)
    await handle.place(pod=placed, checkpoint=latest if placed.fate != "Restored" else placement.checkpoint)
    return placed


async def pause(handle: SandboxHandle, placed: stamps.PlacedPod) -> None:
    """Raises Blocked. The pod is retired once a checkpoint has worked, and takes another as it stops."""
    context, taken = handle.context, None
    pausing = Blocked(Reason.PAUSING, "Taking a checkpoint.")
    if placed.node is not None:
        link, purpose = context.agents.require(placed.node), handle.sandbox.metadata.generation
        taken = context.checkpoint_jobs.take(link, handle.key, placed.uid, purpose=purpose, meanwhile=pausing)
        if taken is not None and completed(context, taken, placed) is None:
            raise pausing
    retired = replace(placed, retiring=f"Pod {placed.name} is paused.", fate="Paused")
    await handle.place(pod=retired, checkpoint=_later(handle, taken, placed))
    raise pausing


async def keep_current(handle: SandboxHandle, placed: stamps.PlacedPod, report: assignment.Report) -> None:
    """When more people are let in, the last checkpoint may hold what was removed for them. Take another."""
    last = handle.placement.checkpoint
    if last is None or not checkpoints.is_outgrown(last, *handle.door):
        return
    if not report.has_run:
        await handle.place(checkpoint=checkpoints.as_present(last, *handle.door))
    elif report.applied and all(each.phase == "Running" for each in report.workspaces.values()):
        # The agent's next report has it. A failure is tried again at the next pass.
        with contextlib.suppress(Blocked):
            link, waiting = handle.context.agents.require(placed.node), Blocked(Reason.STARTING, "")
            handle.context.checkpoint_jobs.take(
                link, handle.key, placed.uid, purpose=last.id, meanwhile=waiting
            )


async def see_out(handle: SandboxHandle, placed: stamps.PlacedPod) -> None:
    """The pod has gone. Say what the next one starts from."""
    last, held, why = handle.placement.checkpoint, False, placed.retiring
    if placed.fate == "Restored":
        why = f"{why} It starts again from the snapshot."
    elif last is not None and not handle.deleting:
        sharing, restricted = handle.door
        last, held = checkpoints.without_opened(last, restricted), not sharing.within(last.sharing)
        # Only a later confirmation counts.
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
    await handle.place(pod=None, checkpoint=last, held=held, last_replacement=why, **changes)


async def rest(handle: SandboxHandle) -> None:
    """For a Sandbox with no pod. Raises Blocked if it is to have none."""
    last, sharing = handle.placement.checkpoint, access.sharing(handle.sandbox)
    if last is not None and (outsiders := entry.outsiders(last.visitors, sharing)):
        # No agent is there to say so, and the owner may confirm before there is one.
        why = entry.why_withheld([person.name for person in outsiders])
        last = replace(last, visitors=tuple(each for each in last.visitors if each not in outsiders))
        await handle.place({names.WITHHELD_ANNOTATION: why}, checkpoint=last)
    if last is not None and handle.placement.held:
        if not sharing.within(last.sharing) and sharing.confirmed == last.sharing.confirmed:
            raise Blocked(
                Reason.CHECKPOINT_WITHHELD,
                f"Its pod was lost, and more people may enter than could when its checkpoint was taken, at "
                f"{moments.text(last.taken)}. {sharing.owner} can narrow access again, or accept it with "
                "`sandgate access confirm`.",
            )
        await handle.place(held=False)
    if handle.sandbox.spec.paused:
        await handle.place(awake_since=None)
        raise Blocked(Reason.PAUSED, "It has no pod, and holds no Drive. Resume it with `sandgate resume`.")


def _later(
    handle: SandboxHandle, taken: checkpoints.Checkpoint | None, placed: stamps.PlacedPod
) -> checkpoints.Checkpoint | None:
    last, new = handle.placement.checkpoint, completed(handle.context, taken, placed)
    return last if new is None or (last and last.is_of(placed.uid) and last.taken > new.taken) else new
