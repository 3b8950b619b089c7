"""Giving a Sandbox another checkpoint: its source's if it is a fork, or a snapshot's in a restore."""

from msgspec.structs import replace

from sandgate import access, forks, names, stamps
from sandgate.models.base import Json
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked, Reason
from sandgate_operator.controllers import sources
from sandgate_operator.controllers.sandboxes import copies
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle, Superseded
from sandgate_operator.kube import api


async def inherit_template(handle: SandboxHandle) -> None:
    """Give a fork its source's template. Admission cannot do that if the fork was created first."""
    context, spec = handle.context, handle.sandbox.spec
    if spec.source is None or not spec.may_inherit_template or handle.claim.template is not None:
        return
    await sources.require_bound(context, handle.item)
    if spec.source.snapshot is not None:
        name = copies.stored_in_snapshot(context, handle.key[0], spec.source.snapshot).template
    else:
        source = copies.source_named(context, handle.key[0], spec.source.sandbox or "")
        name = source.sandbox.spec.template
        if source.template is None:
            raise Blocked(Reason.SOURCE_NOT_READY, f"Sandbox {spec.source.sandbox} has no template yet.")
    if name != spec.template:
        change = {"op": "add", "path": "/spec/template", "value": name}
        context.cache.sandboxes.put(await context.api.patch(api.SANDBOXES, handle.item, [change]))
        raise Superseded


async def fork(handle: SandboxHandle, template: TemplateSpec) -> None:
    context, sandbox, source = handle.context, handle.sandbox, handle.sandbox.spec.source
    if source is None or handle.placement.forked:
        return
    if source.snapshot is not None:
        copy = await copies.of_snapshot(context, handle.item, sandbox.metadata, source.snapshot)
    else:
        copy = await copies.of_sandbox(context, handle.item, sandbox.metadata, source.sandbox or "")
    annotations = _inherited_annotations(handle, copy)
    if copy.hosts is not None and sandbox.spec.egress is None:
        # The test keeps this from replacing a narrowing that was stated a moment ago.
        changes: list[Json] = [
            {"op": "test", "path": "/metadata/generation", "value": sandbox.metadata.generation},
            {"op": "add", "path": "/spec/egress", "value": {"hosts": list(copy.hosts)}},
        ]
        context.cache.sandboxes.put(await context.api.patch(api.SANDBOXES, handle.item, changes))
        raise Superseded
    if left := forks.unrestricted(copy, sandbox.spec.template, template):
        left |= access.unrestricted(sandbox.metadata.annotations)
        annotations[names.UNRESTRICTED_ANNOTATION] = ",".join(sorted(left))
    await handle.update_placement(annotations, checkpoint=copy.checkpoint, forked=True)


async def restore(handle: SandboxHandle) -> None:
    """One write takes the snapshot's checkpoint and retires the pod, so the snapshot may then be deleted."""
    wanted, meta, placed = handle.claim.wanted_restore, handle.sandbox.metadata, handle.placement.pod
    if wanted is None:
        return
    copy = copies.stored_in_snapshot(handle.context, meta.namespace, wanted.snapshot)
    if copy.sandbox_uid != meta.uid:
        message = f"SandboxSnapshot {wanted.snapshot} is another Sandbox's; remove spec.restore, or fork it."
        raise Blocked(Reason.RESTORE_REFUSED, message)
    if copies.has_files(handle.context, handle.key) and await sources.waiting_for(
        handle.context, handle.item, before_restore=True
    ):
        raise Blocked(
            Reason.RESTORING, "A snapshot or a fork that was asked for earlier is copying it first."
        )
    if copy.packed_template is not None:
        handle.stage_template(stamps.TemplateCopy(packed=copy.packed_template).spec())
    upgrade = handle.placement.upgrade
    if upgrade and upgrade.state == "Starting":
        upgrade = replace(upgrade, state="RolledBack", message=f"It was restored to {wanted.snapshot}.")
    if placed is not None:
        placed = replace(
            placed, retiring=f"Pod {placed.name} was rolled back to {wanted.snapshot}.", fate="Restored"
        )
    await handle.update_placement(
        _inherited_annotations(handle, copy),
        pod=placed,
        checkpoint=copy.checkpoint,
        upgrade=upgrade,
        held=False,
        changes_lost=False,
        restored=wanted.token,
    )


def _inherited_annotations(handle: SandboxHandle, copy: stamps.Copy) -> dict[str, str]:
    own = handle.sandbox.metadata.annotations.get(names.WITHHELD_ANNOTATION)
    return {names.WITHHELD_ANNOTATION: copy.withheld} if copy.withheld and not own else {}
