"""What a Sandbox may not say, by itself, against what it names, and against what it was."""

from collections.abc import Iterator, Mapping, Sequence

from sandgate import claims, quantities
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.sandbox import Mount, Sandbox
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked
from sandgate.validation import hosts, problems
from sandgate.validation.problems import Problem


def check(sandbox: Sandbox) -> Iterator[Problem]:
    mounts = sandbox.spec.mounts
    yield from problems.in_name(sandbox.metadata.name)
    yield from problems.in_env(sandbox.spec.env, "spec.env")
    if source := sandbox.spec.source:
        if (source.snapshot is None) == (source.sandbox is None):
            yield Problem("spec.source", "give exactly one of `snapshot` and `sandbox`")
        if source.sandbox == sandbox.metadata.name:
            yield Problem("spec.source.sandbox", "a Sandbox cannot be its own fork; name another")
    if (stated := sandbox.spec.access) and stated.mode in ("Shared", "Private"):
        for field in (name for name in ("users", "groups", "secrets") if getattr(stated, name)):
            yield Problem(
                f"spec.access.{field}", f"has no effect in {stated.mode} mode; use Collaborated", warning=True
            )
    if (expiry := sandbox.spec.expiry) and expiry.pause_after and expiry.delete_after:
        pause, deletion = map(quantities.to_seconds, (expiry.pause_after, expiry.delete_after))
        if pause >= deletion:
            message = "has no effect, since deleteAfter comes first; shorten it"
            yield Problem("spec.expiry.pauseAfter", message, warning=True)
    yield from problems.repeats(
        (each.mount_point for each in mounts), "spec.mounts[{}].mountPoint", "list it once"
    )
    # Two mounts of one Drive would let each be used to get around the other's rules.
    yield from problems.repeats(
        (each.drive for each in mounts), "spec.mounts[{}].drive", "mount a Drive once"
    )
    for index, mount in enumerate(mounts):
        field = f"spec.mounts[{index}]"
        if mount.drive is None and mount.acls is None:
            yield Problem(f"{field}.drive", "is missing; name a Drive, or give `acls` for a path without one")
        elif mount.drive is None and mount.draft:
            yield Problem(f"{field}.draft", "needs a Drive to be a draft of; name one, or remove `draft`")
        yield from problems.in_acls(mount.acls, f"{field}.acls", mount_path=mount.mount_point)


def against_template(sandbox: Sandbox, template: TemplateSpec) -> Iterator[Problem]:
    for index, mount in enumerate(sandbox.spec.mounts):
        declared = template.declared(mount.mount_point)
        if declared and mount.draft and (why := claims.draft_fault(declared)):
            yield Problem(f"spec.mounts[{index}].draft", why)
        if declared is None:
            fault = claims.undeclared(mount.mount_point, sandbox.spec.template, template)
            yield Problem(f"spec.mounts[{index}].mountPoint", fault)
    yield from hosts.against_template(sandbox, template)
    lifetimes = {each.restriction and each.restriction.lifetime for each in template.workspaces}
    if sandbox.spec.env and lifetimes == {"ALWAYS"}:
        message = "has no effect, since every workspace is always restricted; set it in the template"
        yield Problem("spec.env", message, warning=True)


def against_source(sandbox: Sandbox, source_mounts: Sequence[Mount] | None) -> Iterator[Problem]:
    """Warn of each path rule of its source that a fork goes without. None stands for unknown rules."""
    own = {
        each.mount_point: (f"spec.mounts[{index}]", each) for index, each in enumerate(sandbox.spec.mounts)
    }
    open_drives = [(field, mount) for field, mount in own.values() if mount.drive and mount.acls is None]
    if source_mounts is None:
        for field, _ in open_drives:
            message = "is absent, and the snapshot does not say what rules its Sandbox had; state them"
            yield Problem(f"{field}.acls", message, warning=True)
    for theirs in (each for each in source_mounts or () if each.draft):
        for field, mount in own.values():
            if mount.drive == theirs.drive:
                message = (
                    f"the source writes to a draft of Drive {theirs.drive}, which cannot be forked, so this "
                    f"{'starts a new draft' if mount.draft else 'mounts the Drive itself'}, "
                    "without those changes; "
                    "merge them first"
                )
                yield Problem(f"{field}.drive", message, warning=True)
    for theirs in (each for each in source_mounts or () if each.acls is not None):
        at = own.get(theirs.mount_point)
        places = {f"{each}.acls" for each, moved in open_drives if moved.drive == theirs.drive}
        if at is None or at[1].acls is None:
            places.add(f"{at[0]}.acls" if at else "spec.mounts")
        for place in sorted(places):
            message = (
                f"the source has path rules at {theirs.mount_point}, and this fork goes without them, so it "
                "can reach what they deny; state its `acls`"
            )
            yield Problem(place, message, warning=True)


def against_drives(
    sandbox: Sandbox, template: TemplateSpec | None, drives: Mapping[str, Drive]
) -> Iterator[Problem]:
    """For a new Sandbox, whose labels are still its identity."""
    labels = claims.identity_of(sandbox, sandbox.metadata.labels)
    for index, mount in enumerate(sandbox.spec.mounts):
        drive, field = drives.get(mount.drive or ""), f"spec.mounts[{index}].drive"
        if drive is None:
            continue
        declared = template.declared(mount.mount_point) if template else None
        if fault := claims.access_mode_fault(declared, drive, draft=bool(mount.draft)):
            yield Problem(field, fault)
        elif declared is not None:
            try:
                claims.grant_at(declared, drive, labels)
            except Blocked as denial:
                # Not an error: the Drive's owner can still add a rule.
                yield Problem(field, denial.message, warning=True)


def against_old(spec: Json, old: Json) -> Iterator[Problem]:
    """This reads raw specs, so that a Sandbox which no longer parses can still be mended."""
    if spec["template"] != old["template"]:
        yield Problem("spec.template", f"cannot change from {old['template']!r}; create another Sandbox")
    if spec.get("source") != old.get("source"):
        yield Problem("spec.source", "cannot change; to roll back, use spec.restore")
    if _bindings(spec) != _bindings(old):
        remedy = "to have its files with other Drives, pause it and run `sandgate fork --mount`"
        yield Problem("spec.mounts", f"only `acls` can change; {remedy}")


def _bindings(spec: Json) -> dict[str, tuple[str, bool]]:
    bound = (mount for mount in spec.get("mounts", ()) if "drive" in mount)
    return {mount["mountPoint"]: (mount["drive"], bool(mount.get("draft"))) for mount in bound}
