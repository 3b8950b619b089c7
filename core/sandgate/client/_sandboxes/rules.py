"""Reading, explaining and changing a Sandbox's path rules. The models load only when they are needed."""

import contextlib
import dataclasses
import posixpath
import shlex
from typing import TYPE_CHECKING

from sandgate.client._log import logger
from sandgate.client._objects import conditions
from sandgate.client._objects.kinds import DRIVES, TEMPLATES
from sandgate.client._objects.resource import Resource
from sandgate.client._sandboxes import acls
from sandgate.client._text import Json, Text, to_bytes, to_str
from sandgate.client.errors import ApiError, Conflict, Error, InvalidArgument, NotReady, Timeout
from sandgate.paths import MAX_NAME_BYTES
from sandgate.reasons import Blocked

if TYPE_CHECKING:
    from sandgate.explaining import Answer, Mount, Opinion, RulesState, View

OUT_OF_DATE = "The Drive has changed since this grant was given. The next pod may get another."
_ATTEMPTS = 10
_ADVICE_SECONDS = 5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Explanation:
    """What a Sandbox may do at a path or a URL, and who says so."""

    path: str
    workspace: str
    verdict: "Answer"
    # The layer that decides, and its rule if one matched.
    layer: str | None
    rule: str | None
    # What each layer says: `layer`, `verdict`, `why` and `rule`.
    layers: "tuple[Opinion, ...]"
    mount_point: str | None
    drive: str | None
    drive_path: str | None
    rules: "RulesState"
    notes: tuple[str, ...]


async def view(sandbox: Resource) -> "View":
    """Of the Sandbox as it was last seen."""
    from sandgate import claims, explaining
    from sandgate.models.drive import Drive
    from sandgate.models.sandbox import Sandbox
    from sandgate.models.template import SandboxTemplate
    from sandgate.validation import problems, shape

    find, name = sandbox.namespace.find, sandbox.name
    try:
        claim = claims.Stamped.of(shape.parse(Sandbox, sandbox.item))
        spec, live, drives = claim.sandbox.spec, None, {}
        # The Sandbox has a copy, which is in force if the template is gone or invalid, and is close behind.
        with contextlib.suppress(problems.Invalid, *([ApiError] if claim.template else [])):
            if claim.template or not spec.may_inherit_template:
                found = await find(TEMPLATES, spec.template)
                live = shape.parse(SandboxTemplate, found) if found else None
        for mount in () if claim.placement.pod else spec.mounts:
            if mount.drive and (found := await find(DRIVES, mount.drive)):
                drives[mount.drive] = shape.parse(Drive, found)
        return explaining.view(claim, live, drives)
    except Blocked as error:
        raise NotReady(
            f"the paths of sandbox/{name} are not known: {error}", reason=error.reason.value
        ) from error
    except (problems.Invalid, ValueError) as error:
        said = f"cannot read sandbox/{name}; mend it, or upgrade this package:\n{error}"
        raise Error(said, reason="InvalidSpec") from error


def mounts(seen: "View", path: str | None) -> list["Mount"]:
    """The one at this path, or all."""
    if not seen.mounts:
        raise InvalidArgument("its template declares no path, so there is nothing for rules to govern")
    found = [each for each in seen.mounts if path is None or posixpath.normpath(path) == each.path]
    if not found:
        raise InvalidArgument(
            f"it has no mount at {path!r}; use {' or '.join(each.path for each in seen.mounts)}"
        )
    return found


def absolute(path: Text) -> str:
    raw = to_bytes(path, "the path")
    if not raw.startswith(b"/"):
        raise InvalidArgument(f"{to_str(raw)!r} is not absolute; write it as the sandbox sees it, from /")
    if any(len(name) > MAX_NAME_BYTES for name in raw.split(b"/")):
        raise InvalidArgument(f"no name can be longer than {MAX_NAME_BYTES} bytes; shorten it")
    return to_str(raw)


def workspace_of(name: str, seen: "View", workspace: str | None) -> str:
    known = list(seen.read_only_roots)
    if workspace is not None and workspace not in known:
        raise InvalidArgument(f"sandbox/{name} has no workspace {workspace!r}; use {' or '.join(known)}")
    return workspace or known[0]


def explain(name: str, seen: "View", typed: str, workspace: str | None) -> Explanation:
    from sandgate import explaining

    path, workspace = posixpath.normpath("/" + typed.lstrip("/")), workspace_of(name, seen, workspace)
    found = explaining.explain(seen, path, workspace=workspace)
    decided_by, mount, notes = found.decided_by, found.mount, list(found.notes)
    if ".." in typed.split("/"):
        notes.append("Each .. is taken to undo the name before it, which after a symlink it does not.")
    if mount and mount.out_of_date:
        notes.append(OUT_OF_DATE)
    return Explanation(
        path=path,
        workspace=workspace,
        verdict=found.verdict,
        layer=decided_by.layer if decided_by else None,
        rule=decided_by.rule if decided_by else None,
        layers=found.opinions,
        mount_point=mount.path if mount else None,
        drive=mount.drive if mount else None,
        drive_path=found.drive_path,
        rules=seen.state,
        notes=tuple(notes),
    )


async def change(
    sandbox: Resource, given: acls.Acls | None, *, mount: str | None, add: bool, wait: bool
) -> list[str]:
    """Returns the mount points whose rules were set."""
    rules = None if given is None else acls.parse(given)
    if add and not rules:
        raise InvalidArgument("there are no rules to add; to deny everything, leave out `add=True`")
    await sandbox.refresh()
    paths = [each.path for each in mounts(await view(sandbox), mount)]
    wanted: acls.Wanted = dict.fromkeys(paths) if rules is None else acls.by_mount(rules, paths)
    await store(sandbox, wanted, add=add, wait=wait)
    return list(wanted)


async def store(sandbox: Resource, wanted: acls.Wanted, *, add: bool, wait: bool) -> None:
    name, item = sandbox.name, sandbox.item
    for _ in range(_ATTEMPTS):
        before = item["spec"].get("mounts", ())
        spec = {"mounts": acls.applied(before, acls.added(before, wanted) if add else wanted)}
        # A patch replaces the whole list. The version keeps it from undoing an edit of another mount.
        meta = {"resourceVersion": item["metadata"]["resourceVersion"]}
        with contextlib.suppress(Conflict):
            item = await sandbox.patch({"metadata": meta, "spec": spec})
            break
        item = sandbox.item
    else:
        raise Conflict(f"sandbox/{name} keeps changing, and the rules are as they were; try again", code=409)
    sent = {path: acls.rules_at(spec["mounts"], path) for path in wanted}
    for path, rules in sent.items():
        if rules and all(rule.denies for rule in rules):
            remedy = f"sandgate acl set {name} --add --rw {shlex.quote(acls.everything(path))}"
            logger.warning(
                "no rule allows anything, so all of %s is denied. To allow the rest: %s", path, remedy
            )
    if wait:
        item = await sandbox.wait(lambda each: in_force(each) or runs_nowhere(each), mistakes=())
    if any(acls.rules_at(item["spec"].get("mounts", ()), path) != rules for path, rules in sent.items()):
        raise Conflict(
            f"someone else has changed these rules meanwhile; see: sandgate acl show {name}", code=409
        )


async def await_advice(sandbox: Resource) -> str | None:
    """What the condition `RulesAdvice` says. It follows a moment after the rules are in force."""
    if in_force(sandbox.item) and any(mount.layers for mount in (await view(sandbox)).mounts):
        with contextlib.suppress(Timeout):
            await sandbox.wait(
                lambda item: bool(conditions.condition(item, "RulesAdvice")),
                mistakes=(),
                timeout=_ADVICE_SECONDS,
            )
    return conditions.condition(sandbox.item, "RulesAdvice").get("message") or None


def in_force(item: Json) -> bool:
    return conditions.condition(item, "RulesApplied").get("status") == "True"


def runs_nowhere(item: Json) -> bool:
    """Only the operator can tell that no pod is about to start on the old rules, unless it is paused."""
    known = bool(conditions.condition(item, "RulesApplied") or item["spec"].get("paused"))
    return known and "nodeName" not in item["status"]
