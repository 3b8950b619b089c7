"""Arguments that several of these commands take."""

from typing import Annotated, Any

import typer

from sandgate.client._objects.kinds import DRIVE_SNAPSHOTS, DRIVES
from sandgate_cli import options
from sandgate_cli.commands.drive import completion
from sandgate_cli.commands.sandbox import fields
from sandgate_cli.output import text

DriveName = Annotated[str, typer.Argument(metavar="DRIVE", autocompletion=options.names_of(DRIVES))]
SnapshotName = Annotated[
    str, typer.Argument(metavar="SNAPSHOT", autocompletion=options.names_of(DRIVE_SNAPSHOTS))
]
NewName = Annotated[str | None, typer.Argument(metavar="NAME", show_default=False)]


def _checked(labels: list[str] | None) -> list[str] | None:
    for pair in ",".join(labels).split(",") if labels else ():
        if "=" not in pair[1:]:
            raise typer.BadParameter(f"write KEY=VALUE, not '{text.plain(pair)}'")
    return labels


Places = Annotated[list[str], typer.Argument(metavar="DRIVE:PATH...", autocompletion=completion.completer())]
Labels = Annotated[
    list[str] | None,
    typer.Option(
        "--label",
        "-l",
        metavar="KEY=VALUE",
        callback=_checked,
        help="Get what a Sandbox of yours with this label would. May be repeated.",
    ),
]


def permission(given: str) -> dict[str, Any]:
    pairs, _, rest = given.partition(":")
    mode, _, path = rest.partition(":")
    if mode not in ("", "read", "read-write") or any(each.find("=") < 1 for each in pairs.split(",")):
        raise typer.BadParameter(
            f"{given!r} is not LABELS[:MODE[:PATH]]; write it as team=finance:read:/reports"
        )
    stated = {"labels": fields.pairs(pairs.split(",")), "mode": mode, "path": path}
    return {key: value for key, value in stated.items() if value}


def as_mapping(labels: list[str] | None) -> dict[str, str]:
    return fields.pairs(",".join(labels).split(",") if labels else None)
