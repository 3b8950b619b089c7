"""`sandgate drive undelete`."""

from typing import Annotated

import typer

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive.arguments import NewName
from sandgate_cli.output import documents, text
from sandgate_cli.output.progress import Progress


def command(
    cluster: Cluster,
    drive: Annotated[str, typer.Argument(metavar="DRIVE")],
    name: NewName = None,
    deletion: Annotated[
        int, typer.Option(min=1, help="1 is the latest deletion of DRIVE, 2 the one before.")
    ] = 1,
) -> None:
    """Bring a deleted Drive back, with its owner and permissions, as NAME or under its old name."""
    with Progress("Bringing it back"):
        back = cluster.drives.undelete(drive, name, deletion=deletion)
    used = text.size(back.document["status"]["usedBytes"])
    documents.show(cluster, back.document, f"drive/{back.name} is back ({used})")
