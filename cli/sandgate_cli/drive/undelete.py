"""`sandgate drive undelete`."""

from typing import Annotated

import typer

from sandgate_cli import outcome, text
from sandgate_cli.cluster import Cluster
from sandgate_cli.drive.arguments import DRIVES, NewName
from sandgate_cli.failure import Failure


def command(
    cluster: Cluster,
    drive: Annotated[str, typer.Argument(metavar="DRIVE")],
    name: NewName = None,
    deletion: Annotated[
        int, typer.Option(min=1, help="1 is the latest deletion of DRIVE, 2 the one before.")
    ] = 1,
) -> None:
    """Bring a deleted Drive back, with its owner and permissions, as NAME or under its old name."""
    name = name or drive
    if name in cluster.list_names(DRIVES):
        raise Failure(
            f"there is a Drive {name} already; give a new name: sandgate drive undelete {drive} NAME"
        )
    spec = {"source": {"deleted": drive, "deletion": deletion}}
    item = outcome.create(cluster, "Drive", DRIVES, {"name": name}, spec, doing="Bringing it back")
    outcome.show(cluster, item, f"drive/{name} is back ({text.size(item['status']['usedBytes'])})")
