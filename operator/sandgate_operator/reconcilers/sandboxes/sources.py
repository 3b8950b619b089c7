"""Giving a Sandbox another checkpoint: its source's if it is a fork, or a snapshot's in a restore."""

from msgspec.structs import replace

from sandgate import access, forks, names, stamps
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked, Reason
from sandgate_operator.cluster import api
from sandgate_operator.reconcilers import copying
from sandgate_operator.reconcilers.sandboxes.subject import Subject, Superseded


async def inherit_template(subject: Subject) -> None:
    """For a fork that was made before its source, so that admission could not do this."""
    context, spec = subject.context, subject.sandbox.spec
    if spec.source is None or not spec.may_inherit_template or subject.claim.template is not None:
        return
    if spec.source.snapshot is not None:
        name = copying.in_snapshot(context, subject.key[0], spec.source.snapshot).template
    else:
        source = copying.source_named(context, subject.key[0], spec.source.sandbox or "")
        name = source.sandbox.spec.template
        if source.template is None:
            raise Blocked(Reason.SOURCE_NOT_READY, f"Sandbox {spec.source.sandbox} has no template yet.")
    if name != spec.template:
        change = {"op": "add", "path": "/spec/template", "value": name}
        context.cache.sandboxes.put(await context.api.patch(api.SANDBOXES, subject.item, [change]))
        raise Superseded


async def fork(subject: Subject, template: TemplateSpec) -> None:
    context, sandbox, source = subject.context, subject.sandbox, subject.sandbox.spec.source
    if source is None or subject.placement.forked:
        return
    if source.snapshot is not None:
        copy = await copying.of_snapshot(context, sandbox.metadata, source.snapshot)
    else:
        copy = await copying.of_sandbox(context, sandbox.metadata, source.sandbox or "")
    annotations = _inherited(subject, copy)
    if left := forks.unrestricted(copy, sandbox.spec.template, template):
        left |= access.unrestricted(sandbox.metadata.annotations)
        annotations[names.UNRESTRICTED_ANNOTATION] = ",".join(sorted(left))
    await subject.place(annotations, checkpoint=copy.checkpoint, forked=True)


async def restore(subject: Subject) -> None:
    """One write takes the snapshot's checkpoint and retires the pod, so the snapshot may go at once."""
    wanted, meta, placed = subject.claim.wanted_restore, subject.sandbox.metadata, subject.placement.pod
    if wanted is None:
        return
    copy = copying.in_snapshot(subject.context, meta.namespace, wanted.snapshot)
    if copy.sandbox_uid != meta.uid:
        message = f"SandboxSnapshot {wanted.snapshot} is another Sandbox's; remove spec.restore, or fork it."
        raise Blocked(Reason.RESTORE_REFUSED, message)
    if placed is not None:
        placed = replace(
            placed, retiring=f"Pod {placed.name} was rolled back to {wanted.snapshot}.", fate="Restored"
        )
    await subject.place(
        _inherited(subject, copy), pod=placed, checkpoint=copy.checkpoint, held=False, restored=wanted.token
    )


def _inherited(subject: Subject, copy: stamps.Copy) -> dict[str, str]:
    own = subject.sandbox.metadata.annotations.get(names.WITHHELD_ANNOTATION)
    return {names.WITHHELD_ANNOTATION: copy.withheld} if copy.withheld and not own else {}
