"""Making a Sandbox's pod, and seeing it out.

A pod is the Sandbox's only if the placement stamp has its UID. Labels and owner references can be
copied, so they prove nothing.
"""

import time

import msgspec

from sandgate import assignment, claims, stamps, storage
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked, Reason
from sandgate_operator import pods
from sandgate_operator.cluster import api
from sandgate_operator.cluster.cache import Key, drives_named
from sandgate_operator.context import Context
from sandgate_operator.reconcilers.sandboxes.subject import Subject

# A pod that the kubelet turns away at once must not be made again in a tight loop.
_SECONDS_BETWEEN_PODS = 5


async def find_pod(context: Context, namespace: str, placed: stamps.PlacedPod) -> Json | None:
    pod = context.cache.pods.items.get((namespace, placed.name))
    if pod is None or pod["metadata"]["uid"] != placed.uid:
        pod = await context.api.find(api.PODS, namespace, placed.name)
    return pod if pod and pod["metadata"]["uid"] == placed.uid else None


async def start(subject: Subject, template: TemplateSpec) -> tuple[stamps.PlacedPod, Json]:
    context, (namespace, name), placement = subject.context, subject.key, subject.placement
    async with context.holding((namespace, drive) for drive in drives_named(subject.item)):
        drives = context.cache.drives_named_by(subject.item)
        held = claims.grants(subject.claim, drives)
        claims.require_turn(subject.sandbox, held, drives)
        # Raises while no agent could serve the pod.
        context.fleet.at_store()
        if abs(time.time() - placement.last_made) < _SECONDS_BETWEEN_PODS:
            raise Blocked(Reason.POD_REPLACED, f"{placement.last_replacement} A new one follows.")

        spec = pods.spec(
            template,
            default_image=context.settings.workspace_image,
            environments={
                each.name: claims.environment(subject.sandbox, each) for each in template.workspaces
            },
            node=context.fleet.store_node,
        )
        pod_name = pods.name_for(name, subject.sandbox.metadata.uid, placement.pods_made)
        pod = await _create(context, pods.manifest(subject.item, pod_name, spec))
        placed = stamps.PlacedPod(name=pod_name, uid=pod["metadata"]["uid"], drives=held)
        made = {"pod": placed, "pods_made": placement.pods_made + 1, "last_made": int(time.time())}
        await subject.stamp(stamps.PLACEMENT, msgspec.structs.replace(placement, **made))
    return placed, pod


async def _create(context: Context, manifest: Json) -> Json:
    namespace, name = manifest["metadata"]["namespace"], manifest["metadata"]["name"]
    try:
        pod = await context.api.create(api.PODS, manifest)
    except api.ApiError as error:
        if error.code in (400, 403, 422):
            raise Blocked(Reason.POD_REJECTED, f"The API server refused the pod: {error}") from error
        if error.code == 409:
            await _clear_name(context, manifest)
            raise Blocked(Reason.POD_REJECTED, f"A stray pod {namespace}/{name} is being removed.") from error
        raise
    context.cache.pods.put(pod)
    return pod


async def _clear_name(context: Context, manifest: Json) -> None:
    """Remove a pod that has the name we want, unless it turns out to be recorded after all."""
    meta = manifest["metadata"]
    stray = await context.api.find(api.PODS, meta["namespace"], meta["name"])
    recorded = await _recorded_pod(context, (meta["namespace"], meta["ownerReferences"][0]["name"]))
    if stray is not None and stray["metadata"]["uid"] != recorded:
        await context.api.delete(api.PODS, stray)


async def _recorded_pod(context: Context, key: Key) -> str | None:
    """Asks the API server, since the answer destroys something and the cache may lag."""
    item = await context.api.find(api.SANDBOXES, *key)
    placed = claims.placement_of(item["metadata"].get("annotations", {})).pod if item else None
    return placed.uid if placed else None


def until_lost(subject: Subject, placed: stamps.PlacedPod) -> float | None:
    drives = subject.context.cache.drives_named_by(subject.item)
    written = (drives.get(each.name) for each in placed.drives.values() if each.grant.writable)
    return subject.context.until_lost(placed.node, [each.spec for each in written if isinstance(each, Drive)])


async def retire(subject: Subject, placed: stamps.PlacedPod, pod: Json | None, *, node_is_lost: bool) -> None:
    """Raise Blocked until the pod is gone, and all that it wrote is in the store or fenced off."""
    context = subject.context
    reason = Reason.DELETING if subject.deleting else Reason.POD_REPLACED
    why = "" if subject.deleting else f"{placed.retiring} "
    if pod is not None and node_is_lost:
        # No kubelet is there to confirm its end.
        await context.api.delete(api.PODS, pod, gracePeriodSeconds=0)
    elif pod is not None:
        link = context.fleet.on(placed.node)
        report = link.reports.get(placed.uid) if link else None
        if link and report and (ending := await _ending(subject)) != report.ending:
            await link.end(placed.uid, ending)
        if "deletionTimestamp" not in pod["metadata"]:
            await context.api.delete(api.PODS, pod)
        raise Blocked(reason, f"{why}Waiting for pod {placed.name} to stop.")
    if placed.node is not None:
        link = context.fleet.on(placed.node) if node_is_lost else context.fleet.require(placed.node)
        if link and (report := link.reports.get(placed.uid)):
            await link.release(placed.uid)
            if not report.released:
                raise Blocked(reason, f"{why}Publishing the last writes. {report.error or ''}".strip())
        # If the agent released them, this does nothing. If the node or its disk is gone, it fences.
        for drive in (each for each in placed.drives.values() if each.grant.writable):
            await context.fleet.ask(
                storage.Oust(subject.key[0], drive.name, storage.holder(subject.key[1], placed.uid))
            )
    ended = msgspec.structs.replace(subject.placement, pod=None, last_replacement=placed.retiring)
    await subject.stamp(stamps.PLACEMENT, ended)


async def _ending(subject: Subject) -> assignment.Ending:
    # Deleting a namespace removes its pods before its Sandboxes.
    deleted = subject.deleting or await subject.context.api.is_terminating(subject.key[0])
    return "Deleted" if deleted else "Replaced"


async def release_orphans(context: Context, key: Key) -> None:
    """Have the agents let go of pods that a Sandbox of this name no longer stands behind."""
    item = context.cache.sandboxes.items.get(key)
    placed = claims.placement_of(item["metadata"].get("annotations", {})).pod if item else None
    for link, report in context.fleet.reports_of(key):
        orphaned = placed is None or placed.uid != report.pod_uid
        if orphaned and link.connected and await _recorded_pod(context, key) != report.pod_uid:
            await link.release(report.pod_uid)
