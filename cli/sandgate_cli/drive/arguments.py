"""Arguments that several of these commands take."""

from typing import Annotated

import typer

from sandgate_cli import options

DRIVES, SNAPSHOTS = "drives", "drivesnapshots"

DriveName = Annotated[str, typer.Argument(metavar="DRIVE", autocompletion=options.names_of(DRIVES))]
SnapshotName = Annotated[str, typer.Argument(metavar="SNAPSHOT", autocompletion=options.names_of(SNAPSHOTS))]
NewName = Annotated[str | None, typer.Argument(metavar="NAME", show_default=False)]
