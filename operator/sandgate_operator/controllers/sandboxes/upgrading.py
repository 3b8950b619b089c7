"""Moving a Sandbox to its present template: a snapshot, a new pod with its homes, or the way back."""

import hashlib
import time

from msgspec.structs import replace

from sandgate import assignment, claims, conditions, forks, governing, names, stamps, upgrades
from sandgate.models.base import Json
from sandgate.models.template import SandboxTemplate, TemplateSpec
from sandgate.reasons import Blocked, Reason
from sandgate_operator.authorization import protected_labels
from sandgate_operator.controllers.sandboxes import checkpointing, copies
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle
from sandgate_operator.kube import api
from sandgate_operator.pods import pod_status

_PULL_FAILURES = "ErrImagePull", "ImagePullBackOff", "InvalidImageName", "ErrImageNeverPull"
# The kubelet tries a pull again, and a registry may fail once.
_PULL_SECONDS = 60


def finding(handle: SandboxHandle) -> conditions.Finding | None:
    """None if the template is gone, or not valid."""
    kept, live = (
        handle.claim.template,
        handle.context.cache.templates.get((handle.key[0], handle.sandbox.spec.template)),
    )
    if kept is None or not isinstance(live, SandboxTemplate):
        return None
    default = handle.context.settings.workspace_image
    if why := upgrades.why_behind(kept, live.spec, handle.placement, default_image=default):
        message = f"{why}. Move to it with `sandgate upgrade {handle.key[1]}`."
        return conditions.Finding("TemplateCurrent", False, Reason.TEMPLATE_CHANGED, message)
    return conditions.Finding("TemplateCurrent", True, Reason.CURRENT)


async def stop_pod(handle: SandboxHandle, kept: TemplateSpec, placed: stamps.PlacedPod) -> None:
    """Raises Blocked if an upgrade is wanted: why it is refused, or that the pod stops for it."""
    if upgrades.wanted_token(handle.claim):
        _require_target(handle, kept)
        await checkpointing.save_and_retire(handle, placed, why="is being upgraded", waiting=Reason.UPGRADING)


async def switch(handle: SandboxHandle, kept: TemplateSpec) -> TemplateSpec:
    """While there is no pod. One write takes the new template, which is returned, and what it keeps."""
    token, last = upgrades.wanted_token(handle.claim), handle.placement.checkpoint
    if token is None or handle.placement.held:
        return kept
    try:
        live = _require_target(handle, kept)
    except Blocked:
        return kept  # it starts as it was, and `stop_pod` then says why
    if last is None:
        upgrade = stamps.Upgrade(token=token, state="Done")
    else:
        copy = replace(forks.copy_of(handle.claim, last), packed_template=stamps.TemplateCopy.of(kept).packed)
        upgrade = stamps.Upgrade(token=token, state="Starting", snapshot=await _snapshot(handle, token, copy))
    handle.stage_template(live)
    await handle.update_placement(
        upgrade=upgrade, checkpoint=last and upgrades.carried(last, live), last_made=0
    )
    return live


async def follow(
    handle: SandboxHandle, placed: stamps.PlacedPod, pod: Json, report: assignment.Report | None
) -> None:
    """End the upgrade once the new pod has run its setup. Raises Blocked if the Sandbox has to go back."""
    upgrade, progress = handle.placement.upgrade, report.workspaces if report else {}
    if upgrade is None or upgrade.state != "Starting":
        return
    if progress and all(each.phase == "Running" for each in progress.values()):
        await handle.update_placement(upgrade=replace(upgrade, state="Done"))
    elif why := _failure(pod, report, waited=time.time() - handle.placement.last_made):
        try:
            copy = copies.stored_in_snapshot(handle.context, handle.key[0], upgrade.snapshot or "")
        except Blocked:
            message = f"{why}. Its snapshot {upgrade.snapshot} is gone, so it cannot go back."
            await handle.update_placement(upgrade=replace(upgrade, state="Done", message=message))
            return
        handle.stage_template(stamps.TemplateCopy(packed=copy.packed_template or "").spec())
        await handle.update_placement(
            pod=replace(placed, retiring=f"Pod {placed.name} failed its upgrade. {why}.", fate="Restored"),
            checkpoint=copy.checkpoint,
            upgrade=replace(upgrade, state="RolledBack", message=f"{why}."),
        )
        handle.context.events.post(handle.item, Reason.UPGRADE_REFUSED, f"{why}, so it goes back.")
        raise Blocked(Reason.RESTORING, f"{why}, so it goes back.")


def _failure(pod: Json, report: assignment.Report | None, *, waited: float) -> str | None:
    for name, each in report.workspaces.items() if report else ():
        if each.phase == "Failed":
            return f"In the new workspace {name}, {each.message}"
    pending = (
        None if report and report.has_run else (report and report.error) or pod_status.why_not_running(pod)
    )
    patience = (
        _PULL_SECONDS if any(each in (pending or "") for each in _PULL_FAILURES) else upgrades.START_SECONDS
    )
    return f"The new pod {pending.rstrip('. ')}" if pending and waited > patience else None


def _require_target(handle: SandboxHandle, kept: TemplateSpec) -> TemplateSpec:
    name = handle.sandbox.spec.template
    live = handle.context.cache.templates.get((handle.key[0], name))
    if not isinstance(live, SandboxTemplate):
        raise Blocked(
            Reason.UPGRADE_REFUSED, f"SandboxTemplate {name} is missing or not valid; remove spec.upgrade."
        )
    if why := upgrades.refusal(handle.sandbox, kept, live.spec):
        raise Blocked(Reason.UPGRADE_REFUSED, f"spec.upgrade: {why}.")
    # A path that the template no longer declares is gone with its rules, so nothing of the old is needed.
    return claims.with_live_rules(stamps.TemplateCopy.of(live.spec).spec(), live.spec)


async def _snapshot(handle: SandboxHandle, token: str, copy: stamps.Copy) -> str:
    """Its name follows from the token, so that a repeat finds it."""
    context, meta, origin = handle.context, handle.sandbox.metadata, handle.claim.origin
    digest = hashlib.sha256(f"{meta.uid}/{token}/{copy.checkpoint.id}".encode()).hexdigest()[:8]
    name = f"{meta.name}-before-upgrade-{digest}"
    stamped = stamps.Origin(
        creator=origin.creator, groups=(), created=origin.created, labels={}, source_uid=meta.uid
    )
    manifest = {
        "apiVersion": names.API_VERSION,
        "kind": "SandboxSnapshot",
        "metadata": {
            "namespace": meta.namespace,
            "name": name,
            "annotations": {stamps.ORIGIN: stamped.encode(), stamps.COPY: copy.encode()},
            "finalizers": [names.FINALIZER],
        },
        "spec": {"sandbox": meta.name},
    }
    policy = protected_labels.parse(await protected_labels.read(context.api, meta.namespace))
    try:
        made = await context.api.create(api.SANDBOX_SNAPSHOTS, governing.with_defaults(manifest, policy))
    except api.ApiError as error:
        found = (
            await context.api.find(api.SANDBOX_SNAPSHOTS, meta.namespace, name) if error.code == 409 else None
        )
        if found is None or found["metadata"].get("annotations", {}).get(stamps.ORIGIN) != stamped.encode():
            raise Blocked(Reason.CHECKPOINT_FAILED, f"The snapshot {name} cannot be made: {error}") from error
        made = found
    context.cache.sandbox_snapshots.put(made)
    return name
