"""`sandgate explain`."""

import dataclasses
from typing import TYPE_CHECKING, Annotated

import typer

from sandgate import Error
from sandgate.client._text import Json
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.rules import arguments
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import documents, text
from sandgate_cli.output.rules import STATES

if TYPE_CHECKING:
    from sandgate import Explanation

_MEANINGS = {
    "rw": "may be read and written",
    "ro": "may be read, but not changed",
    "pass": "may be entered and listed if it is a directory, and is otherwise denied",
    "allow": "may be reached",
    "deny": "is denied",
    "hidden": "is denied, and looks as if it did not exist",
    "unknown": "cannot be judged from here",
}


def _check_paths(paths: list[str] | None) -> list[str] | None:
    from sandgate.client._sandboxes import egress, rules

    try:
        return [each if egress.is_url(each) else rules.absolute(each) for each in paths or ()]
    except Error as error:
        raise typer.BadParameter(str(error)) from error


def command(
    cluster: Cluster,
    sandbox: SandboxName,
    paths: Annotated[
        list[str],
        typer.Argument(metavar="PATH|URL", callback=_check_paths, autocompletion=arguments.complete_mount),
    ],
    workspace: Annotated[
        str | None,
        typer.Option(
            "--workspace",
            "-c",
            metavar="NAME",
            help="The default is the template's first.",
            autocompletion=options.completer(lambda *line: arguments.typed(*line).read_only_roots),
        ),
    ] = None,
    method: Annotated[str, typer.Option("--method", "-X", metavar="METHOD", help="For a URL.")] = "GET",
) -> None:
    """Say what a Sandbox may do at a path or a URL, and which rule of which layer decides."""
    from sandgate.client._sandboxes import egress, rules

    seen = cluster.sandboxes.get(sandbox).rules()
    answers = (
        egress.explain(sandbox, seen, each, workspace, method=method.upper())
        if egress.is_url(each)
        else rules.explain(sandbox, seen, each, workspace)
        for each in paths
    )
    items = [{"sandbox": sandbox} | _document(each) for each in answers]
    blocks = [_block(each, names_workspace=len(seen.read_only_roots) > 1) for each in items]
    if seen.state in STATES:
        blocks.append(STATES[seen.state])
    documents.report(cluster.options, items[0] if len(items) == 1 else {"items": items}, "\n\n".join(blocks))


def _document(found: "Explanation") -> Json:
    renamed = {"mount_point": "mountPoint", "drive_path": "drivePath"}
    return {
        renamed.get(key, key): list(value) if isinstance(value, tuple) else value
        for key, value in dataclasses.asdict(found).items()
    }


def _block(answer: Json, *, names_workspace: bool) -> str:
    where = f" in workspace {answer['workspace']}" if names_workspace else ""
    rows = [("", "LAYER", "SAYS", "BECAUSE")]
    for each in answer["layers"]:
        rows.append(
            (">" if each["layer"] == answer["layer"] else "", each["layer"], each["verdict"], each["why"])
        )
    lines = [f"{answer['verdict']}: {answer['path']}{where} {_MEANINGS[answer['verdict']]}"]
    lines += [
        f"{row[0]:2}{line}" for row, line in zip(rows, text.table([row[1:] for row in rows]), strict=True)
    ]
    if answer["drivePath"]:
        lines.append(f"  In Drive {answer['drive']} it is {answer['drivePath']}")
    return "\n".join(map(text.plain, (*lines, *(f"  {note}" for note in answer["notes"]))))
