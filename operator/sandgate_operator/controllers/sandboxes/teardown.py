"""Stopping a Sandbox's pod, and removing the pods that belong to no Sandbox."""

from sandgate import claims, sandbox_lifecycle, stamps, storage
from sandgate.models.base import Json
from sandgate.reasons import Blocked, Reason
from sandgate_operator.controllers.sandboxes import checkpointing, startup
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Key
from sandgate_operator.pods import manifests, pod_status, pool
from sandgate_operator.runtime.context import Context

_REASONS = {"Replaced": Reason.POD_REPLACED, "Paused": Reason.PAUSING, "Restored": Reason.RESTORING}


def seconds_until_lost(handle: SandboxHandle, placed: stamps.PlacedPod) -> float | None:
    return handle.context.seconds_until_lost(
        placed.node, [each.spec for each in handle.writable_drives(placed, or_drafted=True)]
    )


async def retire(
    handle: SandboxHandle, placed: stamps.PlacedPod, pod: Json | None, *, node_is_lost: bool
) -> None:
    """Raise Blocked until the pod is gone, and all that it wrote is in the store or fenced off."""
    context = handle.context
    reason = Reason.DELETING if handle.deleting else _REASONS[placed.fate]
    why = "" if handle.deleting else f"{placed.retiring} "
    if pod is not None and node_is_lost:
        # Force the deletion, because no kubelet is there to confirm it.
        await context.api.delete(api.PODS, pod, gracePeriodSeconds=0)
    elif pod is not None:
        raise Blocked(reason, why + await _stop(handle, placed, pod))
    if placed.node is not None:
        link = context.agents.find(placed.node) if node_is_lost else context.agents.require(placed.node)
        if link and (report := link.reports.get(placed.uid)):
            await link.release(placed.uid)
            if not report.released:
                raise Blocked(reason, f"{why}Publishing the last writes. {report.error or ''}".strip())
        # If the agent released them, this does nothing. If the node or its disk is gone, it fences.
        for drive in filter(None, (each.written for each in placed.drives.values())):
            await context.agents.ask_store(
                storage.Oust(handle.key[0], drive, storage.holder(handle.key[1], placed.uid))
            )
    await checkpointing.choose_restart_point(handle)


async def _stop(handle: SandboxHandle, placed: stamps.PlacedPod, pod: Json) -> str:
    """Tell the agent why the pod stops, and delete it. Return what is being waited for."""
    context, stopping = handle.context, "deletionTimestamp" in pod["metadata"]
    # Deleting a namespace removes its pods before its Sandboxes.
    deleted = handle.deleting or await context.api.is_terminating(handle.key[0])
    ending = sandbox_lifecycle.ending(placed, deleted=deleted)
    # With no agent there could be no last checkpoint, so a pod that we stop by choice waits for one.
    needs_agent = ending == "Replaced" and placed.node is not None and not pod_status.why_finished(pod)
    link = context.agents.require(placed.node) if needs_agent else context.agents.find(placed.node)
    report = link.reports.get(placed.uid) if link else None
    if link and report and ending != report.ending:
        await link.set_ending(placed.uid, ending)
    if not stopping:
        await context.api.delete(
            api.PODS, pod, gracePeriodSeconds=sandbox_lifecycle.grace_seconds(ending, report)
        )
    faults = [each.stop_fault for each in report.workspaces.values() if each.stop_fault] if report else []
    if faults:
        return f"Pod {placed.name} stays until its last checkpoint is stored, which fails so far: {faults[0]}"
    if report and report.has_run and all(each.stopped for each in report.workspaces.values()):
        return f"Publishing the last writes. {report.error or ''}".strip()
    return f"Waiting for pod {placed.name} to stop."


async def release_orphans(context: Context, key: Key) -> None:
    """Release and delete the pods under this Sandbox's name that are not in its placement."""
    item = context.cache.sandboxes.items.get(key)
    placed = claims.placement_of(item["metadata"].get("annotations", {})).pod if item else None
    for link, report in context.agents.reports_of(key):
        orphaned = placed is None or placed.uid != report.pod_uid
        if orphaned and link.connected and await startup.stored_pod_uid(context, key) != report.pod_uid:
            await link.release(report.pod_uid)
    table = context.cache.pods
    for pod in [table.items[each] for each in table.tagged(key[0], f"sandbox/{key[1]}")]:
        uid = pod["metadata"]["uid"]
        stray = (placed is None or placed.uid != uid) and "deletionTimestamp" not in pod["metadata"]
        if (
            stray
            and _was_made_by_operator(context, item, pod)
            and await startup.stored_pod_uid(context, key) != uid
        ):
            await context.api.delete(api.PODS, pod)


def _was_made_by_operator(context: Context, sandbox: Json | None, pod: Json) -> bool:
    """An operator can die after it creates or claims a pod, and before it stores that in the placement."""
    sealed = pool.sealed_revision(context, pod) is not None
    if sealed or sandbox is None:
        return sealed
    meta = sandbox["metadata"]
    numbers = range(claims.placement_of(meta.get("annotations", {})).pods_made + 1)
    return any(
        pod["metadata"]["name"] == manifests.name_for(meta["name"], meta["uid"], each) for each in numbers
    )
