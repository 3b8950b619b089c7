"""A Sandbox's own checkpoint: storing the latest, pausing, and choosing what the next pod starts from."""

import contextlib
from typing import NoReturn

from msgspec.structs import replace

from sandgate import (
    access,
    assignment,
    checkpoints,
    entry,
    expiry,
    names,
    references,
    sandbox_lifecycle,
    stamps,
)
from sandgate.models.base import Json
from sandgate.reasons import Blocked, Reason
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle
from sandgate_operator.pods import pod_status
from sandgate_operator.runtime.context import Context


def with_pod_details(
    context: Context, taken: checkpoints.Checkpoint | None, placed: stamps.PlacedPod
) -> checkpoints.Checkpoint | None:
    """Add what the agent does not know: the images, the node and its architecture.

    Returns None while an image is unknown, because that checkpoint could not be restored.
    """
    if taken is None or not taken.workspaces.keys() <= placed.images.keys():
        return None
    parts = {
        name: replace(part, image=placed.images[name], tag=placed.tags.get(name))
        for name, part in taken.workspaces.items()
    }
    return replace(
        taken, workspaces=parts, node=placed.node, architecture=context.architecture_of(placed.node)
    )


async def save_latest(handle: SandboxHandle, placed: stamps.PlacedPod, pod: Json | None) -> stamps.PlacedPod:
    """Store the pod's images and its latest checkpoint in the placement, so that they outlast the pod."""
    report = handle.context.agents.report(placed.node, placed.uid)
    placed = replace(placed, images=(pod_status.images(pod) if pod else {}) | placed.images)
    if pod is None:
        placed = replace(placed, never_ran=sandbox_lifecycle.never_ran(placed, report))
    await handle.update_placement(
        pod=placed, checkpoint=_latest(handle, report.checkpoint if report else None, placed)
    )
    return placed


async def save_and_retire(
    handle: SandboxHandle, placed: stamps.PlacedPod, *, why: str, waiting: Reason
) -> NoReturn:
    """Take a checkpoint, and only then retire the pod, which takes another as it stops. Raises Blocked."""
    context, taken = handle.context, None
    blocked = Blocked(waiting, "Taking a checkpoint.")
    if placed.node is not None:
        link, purpose = context.agents.require(placed.node), handle.sandbox.metadata.generation
        taken = context.checkpoint_jobs.take(
            link, handle.key, placed.uid, purpose=purpose, while_running=blocked
        )
        if taken is not None and with_pod_details(context, taken, placed) is None:
            raise blocked
    fate = "Paused" if waiting == Reason.PAUSING else "Replaced"
    retired = replace(placed, retiring=f"Pod {placed.name} {why}.", fate=fate)
    await handle.update_placement(pod=retired, checkpoint=_latest(handle, taken, placed))
    raise blocked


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


async def choose_restart_point(handle: SandboxHandle) -> None:
    """Now that the pod is gone, store which checkpoint the next one starts from, and why."""
    if handle.deleting:
        await handle.update_placement(pod=None)
    else:
        after = sandbox_lifecycle.after_pod(handle.placement, *handle.access_state)
        await handle.annotate({stamps.PLACEMENT: after.encode()})


async def check_may_start(handle: SandboxHandle) -> None:
    """Raise Blocked if a Sandbox that has no pod is not to get one."""
    last, sharing = handle.placement.checkpoint, access.sharing(handle.sandbox)
    if last is not None and (outsiders := entry.outsiders(last.visitors, sharing)):
        # No agent is there to report these outsiders, and the owner may confirm before there is one.
        why = entry.why_withheld([person.name for person in outsiders])
        last = replace(last, visitors=tuple(each for each in last.visitors if each not in outsiders))
        await handle.update_placement({names.WITHHELD_ANNOTATION: why}, checkpoint=last)
    if last is not None and handle.placement.held:
        sandbox_lifecycle.require_released(last, sharing)
        await handle.update_placement(held=False)
    if handle.kept_for:
        raise references.held_for(handle.kept_for)
    if handle.sandbox.spec.paused:
        await handle.update_placement(awake_since=None)
        raise sandbox_lifecycle.paused(handle.placement, idle=expiry.is_asleep(handle.sandbox))
    if handle.context.is_uninstalling:
        message = "Sandgate is being uninstalled. This starts again from its checkpoint once that is back."
        raise Blocked(Reason.UNINSTALLING, message)


def _latest(
    handle: SandboxHandle, taken: checkpoints.Checkpoint | None, placed: stamps.PlacedPod
) -> checkpoints.Checkpoint | None:
    new = with_pod_details(handle.context, taken, placed)
    return sandbox_lifecycle.latest(handle.placement.checkpoint, new, placed)
