"""The options that choose paths for a diff, an undo or a merge."""

from typing import Annotated

import typer

Only = Annotated[
    list[str] | None,
    typer.Option(
        "--only", metavar="GLOB", help="Only what this matches, or lies beneath a match. May be repeated."
    ),
]
Exclude = Annotated[
    list[str] | None,
    typer.Option("--exclude", metavar="GLOB", help="Leave that out instead. May be repeated."),
]
Paths = Annotated[
    list[str] | None,
    typer.Option(
        "--path", metavar="PATH", help="Only this one change, as the diff lists it. May be repeated."
    ),
]
Stat = Annotated[bool, typer.Option("--stat", help="List the files and count their lines, with no patch.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would happen, and change nothing.")]
