"""Giving a Sandbox its Drives and a pod, from the pool if it can.

A pod is the Sandbox's only if the placement stamp has its UID. Labels and owner references can be
copied, so they prove nothing.
"""

import asyncio
import functools
import time

from msgspec.structs import replace

from sandgate import checkpoints, claims, images, names, sandbox_lifecycle, stamps, upgrades
from sandgate.models.base import Json
from sandgate.models.drive import Drive, Writer
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked, Reason
from sandgate_operator.controllers.drives import mounts
from sandgate_operator.controllers.sandboxes import assignments, drafting
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Key, drives_named
from sandgate_operator.pods import manifests, pod_requests, pod_status, pool
from sandgate_operator.runtime.context import Context

# A pod that the kubelet turns away at once must not be made again in a tight loop.
_SECONDS_BETWEEN_PODS = 5


async def start(handle: SandboxHandle, template: TemplateSpec) -> tuple[stamps.PlacedPod, Json]:
    context, (namespace, name), placement = handle.context, handle.key, handle.placement
    uid = handle.sandbox.metadata.uid
    own_drafts = context.cache.drives.tagged(namespace, f"draft/{name}")
    async with context.lock_drives(
        [*own_drafts, *((namespace, drive) for drive in drives_named(handle.item))]
    ):
        drives = context.cache.drives_named_by(handle.item)
        held = claims.grants(handle.claim, drives)
        # Take a free Drive here, so that a claim need not wait for that Drive's own reconcile.
        due = [
            each.name
            for each in held.values()
            if mounts.is_next_writer(context.cache, (namespace, each.name), uid)
        ]
        claims.require_turn(handle.sandbox, held, drives, due=due)
        # This raises Blocked while no agent could serve the pod.
        context.agents.any_with_store()
        if abs(time.time() - placement.last_made) < _SECONDS_BETWEEN_PODS:
            raise Blocked(Reason.POD_REPLACED, f"{placement.last_replacement} A new pod follows.")

        # Or each pod that is made would be deleted again, as one that no Sandbox has recorded.
        sandbox_lifecycle.require_room(handle.annotations)
        new_drafts = await drafting.prepare(handle, template, held)
        checkpoint = placement.checkpoint and checkpoints.as_present(
            placement.checkpoint, *handle.access_state
        )
        near = [each.status.last_node for each in drives.values() if isinstance(each, Drive)]
        nodes = sorted({node for node in (*near, checkpoint.node if checkpoint else None) if node})
        idle = (
            None
            if placement.cold
            else pool.choose(context, handle.item, template, near=nodes, checkpoint=checkpoint)
        )
        node, idle_uid = (idle["spec"]["nodeName"], idle["metadata"]["uid"]) if idle else (None, None)
        writer = Writer(sandbox=name, uid=uid, node=node, pod_uid=idle_uid)
        grants = [functools.partial(mounts.grant, context, (namespace, drive), writer) for drive in due]
        grants += [functools.partial(drafting.create, context, each) for each in new_drafts]
        if idle is None:
            await asyncio.gather(*(grant() for grant in grants))
        pod = idle or await _create_pod(handle, template, near=nodes, checkpoint=checkpoint)
        placed = stamps.PlacedPod(
            name=pod["metadata"]["name"],
            uid=pod["metadata"]["uid"],
            drives=held,
            node=node,
            warm=idle is not None,
            images=pod_status.images(pod) | (checkpoint.images if checkpoint else {}),
            tags=upgrades.image_names(template, placement, default=context.settings.workspace_image),
        )
        now = int(time.time())
        placement = replace(
            placement,
            pod=placed,
            pods_made=placement.pods_made + 1,
            last_made=now,
            awake_since=placement.awake_since or now,
            checkpoint=checkpoint,
            cold=False,
        )
        recording = handle.annotate({stamps.PLACEMENT: placement.encode()})
        if idle is None:
            await recording
            return placed, pod
        # Send all at once, since each is a round trip. Nothing starts in the pod until all have succeeded.
        with context.reserve_pod(idle):
            outcomes = await asyncio.gather(
                assignments.send_tentative(handle, template, placement, placed, idle),
                recording,
                *(grant() for grant in grants),
                return_exceptions=True,
            )
    if failures := [each for each in outcomes if isinstance(each, BaseException)]:
        raise failures[0]
    return placed, pod


async def give_up_lost_claim(
    handle: SandboxHandle,
    placed: stamps.PlacedPod,
) -> bool:
    """Forget a warm pod that has not started, if it or one of its Drives went to another Sandbox."""
    report, uid = handle.context.agents.report(placed.node, placed.uid), handle.item["metadata"]["uid"]
    if not placed.warm or report is None or (report.sandbox_uid == uid and not report.tentative):
        return False
    ours = report.sandbox_uid in ("", uid)
    if ours and all(writer is None or writer.uid == uid for writer in _writers(handle, placed).values()):
        return False
    # Do not delete the pod here, since it may be another Sandbox's. If it is nobody's, it is deleted later.
    await handle.update_placement(pod=None, last_made=0, cold=True)
    return True


async def relabel(handle: SandboxHandle, placed: stamps.PlacedPod, template: TemplateSpec) -> None:
    """Give a warm pod the Sandbox's label and owner. It is slow and cosmetic, so it follows Ready."""
    pod = handle.context.cache.pods.items.get((handle.key[0], placed.name))
    pooled = (
        pod and pod["metadata"]["uid"] == placed.uid and names.POOL_LABEL in pod["metadata"].get("labels", {})
    )
    if pod and pooled and pool.claimant(handle.context, pod) == handle.key[1]:
        await pool.relabel(handle.context, pod, handle.item, template.pod)


def require_granted(handle: SandboxHandle, placed: stamps.PlacedPod) -> None:
    """Keep a warm pod from starting while a Drive that its claim failed to take has no writer."""
    report = handle.context.agents.require(placed.node).reports.get(placed.uid)
    if report is not None and (report.tentative or report.pooled):
        for name, writer in _writers(handle, placed).items():
            if writer is None:
                raise Blocked(Reason.AWAITING_TURN, f"Drive {name} is being handed over.")


def _writers(handle: SandboxHandle, placed: stamps.PlacedPod) -> dict[str, Writer | None]:
    return {each.metadata.name: each.status.writer for each in handle.writable_drives(placed)}


async def _create_pod(
    handle: SandboxHandle,
    template: TemplateSpec,
    *,
    near: list[str],
    checkpoint: checkpoints.Checkpoint | None,
) -> Json:
    context, meta = handle.context, handle.sandbox.metadata
    pinned = checkpoint.images if checkpoint else {}
    spec = manifests.spec(
        template,
        default_image=context.settings.workspace_image,
        nodes=context.settings.sandbox_nodes,
        environments={each.name: claims.environment(handle.sandbox, each) for each in template.workspaces},
        images=upgrades.image_names(template, handle.placement, default=context.settings.workspace_image)
        | {name: each for name, each in pinned.items() if images.is_reference(each)},
    )
    architecture = checkpoint.architecture if checkpoint else None
    spec = manifests.with_node_affinity(
        spec, node=context.agents.store_node, near=near, architecture=architecture
    )
    name = manifests.name_for(meta.name, meta.uid, handle.placement.pods_made)
    try:
        pod = await pod_requests.create(
            context.api, manifests.manifest(handle.item, name, spec, template.pod, label=names.SANDBOX_LABEL)
        )
    except api.ApiError as error:
        if error.code != 409:
            raise
        stray = await context.api.find(api.PODS, meta.namespace, name)
        if stray is not None and stray["metadata"]["uid"] != await stored_pod_uid(context, handle.key):
            await context.api.delete(api.PODS, stray)
        raise Blocked(
            Reason.POD_REJECTED, f"A stray pod {meta.namespace}/{name} is being removed."
        ) from error
    context.cache.pods.put(pod)
    return pod


async def stored_pod_uid(context: Context, key: Key) -> str | None:
    """Asks the API server, because the caller deletes things by this answer and the cache may lag."""
    item = await context.api.find(api.SANDBOXES, *key)
    placed = claims.placement_of(item["metadata"].get("annotations", {})).pod if item else None
    return placed.uid if placed else None
