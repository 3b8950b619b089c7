"""Moving a Sandbox to its present template: whether it is behind, whether it may, and what it keeps."""

from collections.abc import Iterator

from msgspec.structs import replace

from sandgate import checkpoints, claims, stamps
from sandgate.models.sandbox import Sandbox
from sandgate.models.template import TemplateSpec

# How long the new pod may be without its containers before the Sandbox goes back.
START_SECONDS = 600


def wanted_token(claim: claims.Stamped) -> str | None:
    asked, last = claim.sandbox.spec.upgrade, claim.placement.upgrade
    return asked.token if asked and (last is None or last.token != asked.token) else None


def image_names(template: TemplateSpec, placement: stamps.Placement, *, default: str) -> dict[str, str]:
    """The name under which each workspace's image was first asked for. A checkpoint keeps its own."""
    names = {each.name: each.image or default for each in template.workspaces}
    parts = placement.checkpoint.workspaces if placement.checkpoint else {}
    kept = (
        placement.pod.tags if placement.pod else {name: part.tag for name, part in parts.items() if part.tag}
    )
    return {name: kept.get(name, each) for name, each in names.items()}


def why_behind(
    kept: TemplateSpec, live: TemplateSpec, placement: stamps.Placement, *, default_image: str
) -> str | None:
    """`kept` has the live template's rules already."""
    running = image_names(kept, placement, default=default_image)
    for each in live.workspaces:
        if (now := running.get(each.name)) not in (None, wanted := each.image or default_image):
            return f"Workspace {each.name} runs {now}, and the template has {wanted}"
    before, after = (each.to_json() for each in (kept, live))
    changed = [key for key in {**before, **after} if key != "pool" and before.get(key) != after.get(key)]
    return f"The template's {' and '.join(changed)} have changed" if changed else None


def refusal(sandbox: Sandbox, kept: TemplateSpec, live: TemplateSpec) -> str | None:
    before, after = (
        {each.name: each.restriction.lifetime for each in spec.workspaces if each.restriction}
        for spec in (kept, live)
    )
    if before != after:
        name = min(name for name, _ in before.items() ^ after.items())
        return f"the restriction of workspace {name} would change; create a new Sandbox"
    for mount in sandbox.spec.mounts:
        old, new = kept.declared(mount.mount_point), live.declared(mount.mount_point)
        if new is None:
            return (
                f"the template no longer declares {mount.mount_point}, which it mounts; create a new Sandbox"
            )
        if mount.draft and old and new.read_only:
            return (
                f"the template now declares {mount.mount_point} readOnly, which has a draft; merge that first"
            )
    return None


def losses(kept: TemplateSpec, live: TemplateSpec) -> Iterator[str]:
    yield "running processes"
    yield "whatever was installed or written outside its home directory and declared paths"
    staying = {each.name for each in live.workspaces}
    yield from (
        f"workspace {each.name}, with its home directory"
        for each in kept.workspaces
        if each.name not in staying
    )
    yield from (
        f"all of {each.mount_path}" for each in kept.volume_mounts if not live.declared(each.mount_path)
    )


def carried(checkpoint: checkpoints.Checkpoint, live: TemplateSpec) -> checkpoints.Checkpoint:
    """What the first pod of the new template starts from: the home directories and the unbound paths."""
    staying = {each.name for each in live.workspaces}
    parts = {
        name: replace(part, set_up=False, image=None, tag=None, home_only=True)
        for name, part in checkpoint.workspaces.items()
        if name in staying
    }
    paths = tuple(each for each in checkpoint.paths if live.declared(each))
    return replace(checkpoint, workspaces=parts, paths=paths, architecture=None, version=2)
