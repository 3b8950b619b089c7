"""`sandgate acl set`."""

import pathlib
import shlex
from collections.abc import Sequence
from typing import Annotated

import typer

from sandgate.rules.types import Access, Rule
from sandgate_cli import aclfile, outcome, text, yamlfile
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.failure import Failure, Rejected
from sandgate_cli.rules import edits, show, subject
from sandgate_cli.sandbox.arguments import SANDBOXES, SandboxName

_ATTEMPTS = 10


def _globs(meaning: str) -> object:
    return typer.Option(
        metavar="GLOB", help=f"{meaning} May be repeated.", autocompletion=subject.complete_mount
    )


def command(
    cluster: Cluster,
    sandbox: SandboxName,
    mount: subject.MountPath = None,
    file: Annotated[
        pathlib.Path | None,
        typer.Option(
            "--file", "--acls", "-f", metavar="FILE", help="A YAML list of rules, or - for standard input."
        ),
    ] = None,
    rw: Annotated[list[str] | None, _globs("Allow reading and writing.")] = None,
    ro: Annotated[list[str] | None, _globs("Allow reading.")] = None,
    deny: Annotated[list[str] | None, _globs("Deny, with all beneath.")] = None,
    add: Annotated[bool, typer.Option("--add", help="Keep the rules that it has.")] = False,
    clear: Annotated[bool, typer.Option("--clear", help="Remove its rules, from MOUNT or from all.")] = False,
    no_wait: Annotated[bool, typer.Option("--no-wait", help="Return before the rules are in force.")] = False,
) -> None:
    """Replace a Sandbox's own rules on each mount that the new ones lie in, and wait until they bind."""
    globs: dict[Access, list[str] | None] = {"rw": rw, "ro": ro, "deny": deny}
    rules = [Rule(path, access) for access, paths in globs.items() for path in dict.fromkeys(paths or ())]
    if [bool(rules), file is not None, clear].count(True) != 1 or (add and clear):
        raise typer.BadParameter(
            "give rules with --rw, --ro and --deny, or else --file, or else only --clear"
        )
    item = cluster.get(SANDBOXES, sandbox)
    paths = [each.path for each in subject.mounts(subject.view(cluster, item), mount)]
    wanted = (
        dict.fromkeys(paths) if clear else _from_file(file, paths) if file else edits.by_mount(rules, paths)
    )
    if add and not any(wanted.values()):
        raise Failure("there are no rules to add; to deny everything, leave out --add")

    item = sent = _store(cluster, item, wanted, add=add)
    for path in wanted:
        _warn_if_closed(sent, path)
    if not no_wait:
        item = outcome.wait(cluster, SANDBOXES, item, doing="Applying the rules", until=_settled, mistakes=())
    if any(_rules(item, path) != _rules(sent, path) for path in wanted):
        raise Failure(f"someone else has changed these rules meanwhile; see: sandgate acl show {sandbox}")
    seen = subject.view(cluster, item)
    changed = [each for each in seen.mounts if each.path in wanted]
    show.report(cluster, sandbox, seen, changed, closing=_closing(item))


def _from_file(file: pathlib.Path, paths: Sequence[str]) -> edits.Wanted:
    try:
        return aclfile.read_by_mount(file, mount_paths=paths) or dict.fromkeys(paths, ())
    except yamlfile.Invalid as error:
        raise Failure(f"the rules are as they were:\n{error}") from error


def _store(cluster: Cluster, item: Json, wanted: edits.Wanted, *, add: bool) -> Json:
    name = item["metadata"]["name"]
    for _ in range(_ATTEMPTS):
        mounts = item["spec"].get("mounts", ())
        spec = {"mounts": edits.applied(mounts, edits.added(mounts, wanted) if add else wanted)}
        # A patch replaces the whole list. The version keeps it from undoing an edit of another mount.
        meta = {"resourceVersion": item["metadata"]["resourceVersion"]}
        try:
            return cluster.patch(SANDBOXES, name, {"metadata": meta, "spec": spec})
        except Rejected as error:
            if error.code != 409:
                raise
        item = cluster.get(SANDBOXES, name)
    raise Failure(f"sandbox/{name} keeps changing, and the rules are as they were; try again")


def _rules(item: Json, path: str) -> list[Rule] | None:
    return edits.rules_at(item["spec"].get("mounts", ()), path)


def _warn_if_closed(item: Json, path: str) -> None:
    rules = _rules(item, path)
    if rules and all(rule.access == "deny" for rule in rules):
        remedy = (
            f"sandgate acl set {item['metadata']['name']} --add --rw {shlex.quote(edits.everything(path))}"
        )
        text.warn(f"no rule allows anything, so all of {path} is denied. To allow the rest: {remedy}")


def _in_force(item: Json) -> bool:
    return outcome.condition(item, "RulesApplied").get("status") == "True"


def _runs_nowhere(item: Json) -> bool:
    """Only the operator can tell that no pod is about to start on the old rules, unless it is paused."""
    known = bool(outcome.condition(item, "RulesApplied") or item["spec"].get("paused"))
    return known and "nodeName" not in item["status"]


def _settled(item: Json) -> bool:
    return _in_force(item) or _runs_nowhere(item)


def _closing(item: Json) -> str:
    name = item["metadata"]["name"]
    if _in_force(item):
        return f"The rules are in force in sandbox/{name}."
    if _runs_nowhere(item):
        return f"The rules are saved. sandbox/{name} is not running, and will start with them."
    return f"The rules are saved. To wait for them: kubectl wait sandbox/{name} --for=condition=RulesApplied"
