"""What a fork or a restore takes over from the Sandbox that was copied, besides its files."""

from msgspec.structs import replace

from sandgate import access, checkpoints, claims, entry, names, stamps
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked, Reason


def guard_of(claim: claims.Stamped) -> checkpoints.Guard:
    return checkpoints.Guard(
        sharing=access.sharing(claim.sandbox),
        restricted=access.restrictions(claim.sandbox, claim.template) if claim.template else {},
        labels=claim.origin.labels,
    )


def copy_of(claim: claims.Stamped, checkpoint: checkpoints.Checkpoint) -> stamps.Copy:
    """The copy keeps the access that the checkpoint was taken under: the Sandbox may be more open now."""
    then = {name: True for name, part in checkpoint.workspaces.items() if part.restricted}
    restricted = guard_of(claim).restricted | then
    meta, sharing = claim.sandbox.metadata, checkpoint.sharing
    return stamps.Copy(
        sandbox=meta.name,
        sandbox_uid=meta.uid,
        template=claim.sandbox.spec.template,
        # The owner counts as a visitor: `env` lets them run code without entering.
        checkpoint=replace(checkpoint, visitors=(*checkpoint.visitors, entry.Person(sharing.owner))),
        guard=checkpoints.Guard(sharing=sharing, restricted=restricted, labels=claim.origin.labels),
        withheld=meta.annotations.get(names.WITHHELD_ANNOTATION),
        packed_mounts=stamps.pack_mounts(claim.sandbox.spec.mounts),
        hosts=None if (kept := claim.sandbox.spec.kept_hosts) is None else tuple(kept),
    )


def unrestricted(copy: stamps.Copy, name: str, template: TemplateSpec) -> frozenset[str]:
    """The workspaces in which a fork starts out of Restriction Mode. `name` is its template's."""
    if name != copy.template:
        message = f"spec.template: a fork has its source's template; create another with {copy.template}."
        raise Blocked(Reason.INVALID_CLAIM, message)
    left = set()
    for workspace in template.workspaces:
        part = copy.checkpoint.workspaces.get(workspace.name)
        lifetime = workspace.restriction.lifetime if workspace.restriction else None
        # A workspace that is new to the template could be given paths that members have written.
        trusted = part is not None and part.restricted
        if lifetime == "STARTUP" and not trusted:
            left.add(workspace.name)
        elif (lifetime is not None) != trusted:
            raise Blocked(
                Reason.INVALID_CLAIM,
                f"Workspace {workspace.name} was {'' if trusted else 'not '}restricted in the source, but "
                f"is {'not ' if trusted else ''}in template {name} now; create a Sandbox with no source.",
            )
    return frozenset(left)
