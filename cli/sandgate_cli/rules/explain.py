"""`sandgate explain`."""

import dataclasses
import os
import posixpath
from typing import TYPE_CHECKING, Annotated

import typer

from sandgate.paths import MAX_NAME_BYTES
from sandgate_cli import options, outcome, text
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.failure import Failure
from sandgate_cli.rules import subject
from sandgate_cli.sandbox.arguments import SANDBOXES, SandboxName

if TYPE_CHECKING:
    from sandgate.explaining import View

_MEANINGS = {
    "rw": "may be read and written",
    "ro": "may be read, but not changed",
    "pass": "may be entered and listed if it is a directory, and is otherwise denied",
    "deny": "is denied",
    "unknown": "cannot be judged from here",
}


def _check_paths(paths: list[str] | None) -> list[str] | None:
    for path in paths or ():
        if not path.startswith("/"):
            raise typer.BadParameter(f"{path!r} is not absolute; write it as the sandbox sees it, from /")
        if any(len(name) > MAX_NAME_BYTES for name in os.fsencode(path).split(b"/")):
            raise typer.BadParameter(f"no name can be longer than {MAX_NAME_BYTES} bytes; shorten it")
    return paths


def command(
    cluster: Cluster,
    sandbox: SandboxName,
    paths: Annotated[
        list[str],
        typer.Argument(metavar="PATH", callback=_check_paths, autocompletion=subject.complete_mount),
    ],
    workspace: Annotated[
        str | None,
        typer.Option(
            "--workspace",
            "-c",
            metavar="NAME",
            help="The default is the template's first.",
            autocompletion=options.completer(lambda *line: subject.typed(*line).read_only_roots),
        ),
    ] = None,
) -> None:
    """Say what a Sandbox may do at a path, and which rule of which layer decides."""
    seen = subject.view(cluster, cluster.get(SANDBOXES, sandbox))
    known = list(seen.read_only_roots)
    if workspace is not None and workspace not in known:
        raise Failure(f"sandbox/{sandbox} has no workspace {workspace!r}; use {' or '.join(known)}")
    items = [{"sandbox": sandbox} | _answer(seen, path, workspace or known[0]) for path in paths]
    blocks = [_block(each, names_workspace=len(known) > 1) for each in items]
    if seen.state in subject.STATES:
        blocks.append(subject.STATES[seen.state])
    outcome.report(cluster.options, items[0] if len(items) == 1 else {"items": items}, "\n\n".join(blocks))


def _answer(seen: "View", typed: str, workspace: str) -> Json:
    from sandgate import explaining

    path = posixpath.normpath("/" + typed.lstrip("/"))
    found = explaining.explain(seen, path, workspace=workspace)
    decided_by, mount, notes = found.decided_by, found.mount, list(found.notes)
    if ".." in typed.split("/"):
        notes.append("Each .. is taken to undo the name before it, which after a symlink it does not.")
    if mount and mount.out_of_date:
        notes.append(subject.OUT_OF_DATE)
    return {
        "path": path,
        "workspace": workspace,
        "verdict": found.verdict,
        "layer": decided_by.layer if decided_by else None,
        "rule": decided_by.rule if decided_by else None,
        "layers": [dataclasses.asdict(each) for each in found.opinions],
        "mountPoint": mount.path if mount else None,
        "drive": mount.drive if mount else None,
        "drivePath": found.drive_path,
        "rules": seen.state,
        "notes": notes,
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
