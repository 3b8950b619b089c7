"""`sandgate acl set`."""

import pathlib
from collections.abc import Sequence
from typing import Annotated

import typer

from sandgate import Error
from sandgate.client._text import Json
from sandgate.rules.types import Access, Rule
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.rules import arguments
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import rules as shown
from sandgate_cli.output.progress import Progress
from sandgate_cli.readers import aclfile, yamlfile


def _globs(meaning: str) -> object:
    return typer.Option(
        metavar="GLOB", help=f"{meaning} May be repeated.", autocompletion=arguments.complete_mount
    )


def command(
    cluster: Cluster,
    sandbox: SandboxName,
    mount: arguments.MountPath = None,
    file: Annotated[
        pathlib.Path | None,
        typer.Option(
            "--file", "--acls", "-f", metavar="FILE", help="A YAML list of rules, or - for standard input."
        ),
    ] = None,
    rw: Annotated[list[str] | None, _globs("Allow reading and writing.")] = None,
    ro: Annotated[list[str] | None, _globs("Allow reading.")] = None,
    deny: Annotated[list[str] | None, _globs("Deny, with all beneath.")] = None,
    hidden: Annotated[list[str] | None, _globs("Deny, and make it look absent.")] = None,
    exceptions: Annotated[
        list[str] | None,
        typer.Option(
            "--except", metavar="GLOB", help="What each --deny and --hidden does not cover. May be repeated."
        ),
    ] = None,
    add: Annotated[bool, typer.Option("--add", help="Keep the rules that it has.")] = False,
    clear: Annotated[bool, typer.Option("--clear", help="Remove its rules, from MOUNT or from all.")] = False,
    no_wait: Annotated[bool, typer.Option("--no-wait", help="Return before the rules are in force.")] = False,
) -> None:
    """Replace a Sandbox's own rules on each mount that the new ones lie in, and wait until they bind."""
    from sandgate.client._sandboxes import rules as path_rules

    globs: dict[Access, list[str] | None] = {"rw": rw, "ro": ro, "deny": deny, "hidden": hidden}
    if exceptions and not (deny or hidden):
        raise typer.BadParameter("--except belongs to a --deny or a --hidden; give one")
    rules = [
        Rule(path, access, () if access in ("rw", "ro") else tuple(exceptions or ()))
        for access, each in globs.items()
        for path in dict.fromkeys(each or ())
    ]
    if [bool(rules), file is not None, clear].count(True) != 1 or (add and clear):
        raise typer.BadParameter(
            "give rules with --rw, --ro, --deny and --hidden, or else --file, or else only --clear"
        )
    resource = cluster.resource(sandbox)
    if file:
        seen = cluster.call(path_rules.view(resource))
        rules = _from_file(file, [each.path for each in path_rules.mounts(seen, mount)])
    with Progress("Applying the rules"):
        changed = cluster.call(
            path_rules.change(resource, None if clear else rules, mount=mount, add=add, wait=not no_wait)
        )
    if not no_wait:
        shown.warn_of_advice(cluster, resource)
    seen = cluster.call(path_rules.view(resource))
    mounts = [each for each in seen.mounts if each.path in changed]
    shown.report(cluster, sandbox, seen, mounts, closing=_closing(resource.item))


def _from_file(file: pathlib.Path, mount_paths: Sequence[str]) -> list[Rule]:
    try:
        return [
            rule for each in aclfile.read_by_mount(file, mount_paths=mount_paths).values() for rule in each
        ]
    except yamlfile.Invalid as error:
        raise Error(f"the rules are as they were:\n{error}") from error


def _closing(item: Json) -> str:
    from sandgate.client._sandboxes import rules

    name = item["metadata"]["name"]
    if rules.in_force(item):
        return f"The rules are in force in sandbox/{name}."
    if rules.runs_nowhere(item):
        return f"The rules are saved. sandbox/{name} is not running, and will start with them."
    return f"The rules are saved. To wait for them: kubectl wait sandbox/{name} --for=condition=RulesApplied"
