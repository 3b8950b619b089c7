"""What a Sandbox may do at a path, and who says so, from the cluster's objects alone.

The verdict comes from the same `Policy` that a mount uses. Only grants and read-only paths are redone here.
"""

import dataclasses
import posixpath
from collections.abc import Iterator, Mapping
from typing import Literal

from sandgate import access, claims, names, paths, secrets
from sandgate.models.drive import Drive
from sandgate.models.template import DEFAULT_SPEC, SandboxTemplate, TemplateSpec, VolumeMount
from sandgate.permissions import Grant
from sandgate.reasons import Blocked, Reason
from sandgate.rules.policy import Level, Policy, Verdict
from sandgate.rules.types import Layer

# `pass` is for a directory that can only be entered and listed, and `allow` for a URL.
Answer = Literal["rw", "ro", "pass", "allow", "deny", "hidden", "unknown"]
RulesState = Literal["Applied", "Pending", "NoPod"]

AUTHORS = "template", "sandbox"
_ANSWERS: dict[Level, Answer] = {Level.DENY: "deny", Level.PASS: "pass", Level.READ: "ro", Level.WRITE: "rw"}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Mount:
    path: str
    workspaces: tuple[str, ...]
    layers: tuple[Layer, ...] = ()
    drive: str | None = None
    # Blocked is why a new pod would get none.
    grant: Grant | Blocked | None = None
    read_only: bool = False
    out_of_date: bool = False

    def layer(self, name: str) -> Layer | None:
        return next((each for each in self.layers if each.name == name), None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class View:
    """A Sandbox's paths as they are once its rules are applied."""

    mounts: tuple[Mount, ...]
    # By workspace, in the template's order.
    read_only_roots: Mapping[str, bool]
    state: RulesState = "Applied"
    # By workspace. None where there is no limit, as during Restriction Mode.
    egress: Mapping[str, secrets.Egress | None] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True)
class Opinion:
    """What one author's rules say of a path."""

    layer: str
    verdict: Answer
    why: str
    rule: str | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Explanation:
    verdict: Answer
    # None where nothing limits a mount.
    decided_by: Opinion | None
    opinions: tuple[Opinion, ...]
    mount: Mount | None = None
    drive_path: str | None = None
    notes: tuple[str, ...] = ()


def view(claim: claims.Stamped, live: SandboxTemplate | None, drives: Mapping[str, Drive]) -> View:
    """`drives` is asked only if there is no pod, for what the next would get."""
    template = _template(claim, live)
    return View(
        mounts=tuple(_mount(claim, template, declared, drives) for declared in template.volume_mounts),
        read_only_roots={each.name: each.read_only_root for each in template.workspaces},
        state=_state(claim, live),
        egress={
            each.name: (access.lockdown(claim.sandbox, each) or secrets.Lockdown()).egress
            for each in template.workspaces
        },
    )


def explain(seen: View, path: str, *, workspace: str) -> Explanation:
    """`path` is absolute and clean. Bytes that are not UTF-8 are in it as surrogate escapes."""
    mount = next((each for each in seen.mounts if paths.contains(each.path, path)), None)
    if mount is not None and workspace in mount.workspaces:
        return _in_mount(mount, path)
    opinion = _outside(path, read_only_root=seen.read_only_roots[workspace])
    notes = []
    if mount is not None:
        notes.append(f"Workspace {workspace} lacks {mount.path}, which is for {', '.join(mount.workspaces)}.")
    return Explanation(verdict=opinion.verdict, decided_by=opinion, opinions=(opinion,), notes=tuple(notes))


def grant_opinion(mount: Mount) -> Opinion:
    grant = mount.grant
    if grant is None:
        unused = "; readOnly binds only a Drive" if mount.read_only else ""
        return Opinion("drive", "rw", f"no Drive, so a writable directory kept in checkpoints{unused}")
    if isinstance(grant, Blocked):
        return Opinion("drive", "deny" if grant.reason == Reason.MOUNT_DENIED else "unknown", grant.message)
    what = f"Drive {mount.drive}" if grant.path == "/" else f"{grant.path} of Drive {mount.drive}"
    if grant.writable:
        return Opinion("drive", "rw", f"{what} is granted read-write")
    cause = "is at a readOnly path of the template" if mount.read_only else "is granted for reading only"
    return Opinion("drive", "ro", f"{what} {cause}")


def _template(claim: claims.Stamped, live: SandboxTemplate | None) -> TemplateSpec:
    if live is not None:
        return claims.with_live_rules(claim.template or live.spec, live.spec)
    if claim.template is not None:
        return claim.template
    spec = claim.sandbox.spec
    if spec.template == names.DEFAULT_TEMPLATE and not spec.may_inherit_template:
        return TemplateSpec.model_validate(DEFAULT_SPEC)
    missing = "Its source" if spec.may_inherit_template else f"SandboxTemplate {spec.template}"
    raise Blocked(Reason.TEMPLATE_NOT_FOUND, f"{missing} does not exist; create it.")


def _state(claim: claims.Stamped, live: SandboxTemplate | None) -> RulesState:
    if claim.placement.pod is None:
        return "NoPod"
    meta, status = claim.sandbox.metadata, claim.sandbox.status
    # An edit of the template leaves the Sandbox's generation, and so its condition, as they were.
    behind = live is not None and status.template_rules != live.rules_id
    return "Applied" if status.holds("RulesApplied", generation=meta.generation) and not behind else "Pending"


def _mount(
    claim: claims.Stamped, template: TemplateSpec, declared: VolumeMount, drives: Mapping[str, Drive]
) -> Mount:
    path, sandbox, pod = declared.mount_path, claim.sandbox, claim.placement.pod
    stated = sandbox.spec.mount_at(path)
    drive = stated.drive if stated else None
    grant: Grant | Blocked | None = None
    if pod is not None and path in pod.drives:
        grant = pod.drives[path].grant
    elif drive is not None:
        try:
            grant = claims.hold(drive, drives.get(drive), declared, claim.identity).grant
        except Blocked as refusal:
            grant = refusal
    return Mount(
        path=path,
        workspaces=tuple(template.workspaces_of(declared)),
        layers=claims.layers(sandbox, declared),
        drive=drive,
        grant=grant,
        read_only=declared.read_only,
        out_of_date=any(each.out_of_date for each in sandbox.status.mounts if each.mount_point == path),
    )


def _in_mount(mount: Mount, path: str) -> Explanation:
    policy = Policy(mount.layers, mount_path=mount.path)
    verdict, granted = policy.at(_raw(path)).verdict, grant_opinion(mount)
    opinions = {name: _rules_opinion(mount, name, path) for name in AUTHORS}
    # As in audit records: a reader's mount refuses a write before any rule is asked.
    grant_decides = granted.verdict == "deny" or (granted.verdict != "rw" and verdict.level >= Level.READ)
    decided_by = granted if grant_decides else opinions.get(verdict.layer or "")
    answer = decided_by.verdict if decided_by else "rw"
    inside = path.removeprefix(mount.path)
    return Explanation(
        verdict=answer,
        decided_by=decided_by,
        opinions=(*opinions.values(), granted),
        mount=mount,
        drive_path=(mount.grant.path.rstrip("/") + inside or "/") if isinstance(mount.grant, Grant) else None,
        notes=tuple(_limits_on_writing(policy, mount, path)) if answer == "rw" else (),
    )


def _rules_opinion(mount: Mount, name: str, path: str) -> Opinion:
    layer = mount.layer(name)
    if layer is None:
        return Opinion(name, "rw", "no rules, so no limit")
    verdict = Policy([layer], mount_path=mount.path).at(_raw(path)).verdict
    rule = verdict.rule.path if verdict.rule else None
    answer: Answer = "hidden" if verdict.hides and verdict.level is Level.DENY else _ANSWERS[verdict.level]
    return Opinion(name, answer, _why(verdict, layer), rule)


def _why(verdict: Verdict, layer: Layer) -> str:
    if verdict.rule is not None and verdict.level is Level.PASS:
        return f"the rule {verdict.rule.path} covers it, but has an exception beneath"
    if verdict.rule is not None:
        return f"the rule {verdict.rule.path}"
    if verdict.level is Level.PASS:
        return "no rule matches, but one could allow something beneath"
    return "no rule matches" if layer.rules else "its list of rules is empty"


def _limits_on_writing(policy: Policy, mount: Mount, path: str) -> Iterator[str]:
    if path == mount.path:
        return
    if (guard := policy.at(_raw(path)).no_symlink) and guard.rule:
        yield f"It may not be a symlink, since the {guard.layer}'s rule {guard.rule.path} leads through it."
    while (path := posixpath.dirname(path)) != mount.path:
        if policy.at(_raw(path)).verdict.level is not Level.WRITE:
            yield f"{path} has to exist already: the rules do not let the Sandbox create it."
            return


def _outside(path: str, *, read_only_root: bool) -> Opinion:
    reserved = next((each for each in names.RESERVED_PATHS if paths.contains(each, path)), None)
    if reserved in (names.RUN_PATH, names.LAUNCHER_PATH):
        return Opinion("system", "ro", f"{reserved} is Sandgate's own")
    if reserved is not None:
        return Opinion("system", "unknown", f"{reserved} is up to the image and the container runtime")
    if read_only_root:
        return Opinion("image", "ro", "outside every mount, and the workspace has readOnlyRoot")
    return Opinion("image", "rw", "outside every mount, so only the image's mode bits limit it")


def _raw(path: str) -> bytes:
    return path.encode(errors="surrogateescape")
