"""`sandgate drive fork`."""

from typing import Annotated

import typer

from sandgate.client._objects.kinds import DRIVES
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.output import documents, text
from sandgate_cli.output.progress import Progress


def command(
    cluster: Cluster,
    source: Annotated[str, typer.Argument(metavar="SOURCE", autocompletion=options.names_of(DRIVES))],
    name: Annotated[str, typer.Argument(metavar="NAME")],
    snapshot: Annotated[bool, typer.Option("--snapshot", help="SOURCE is a DriveSnapshot.")] = False,
) -> None:
    """Make a new Drive with the content, owner and permissions of SOURCE. No data is copied."""
    with Progress("Forking"):
        item = cluster.drives.create(name, source={"snapshot" if snapshot else "drive": source}).document
    used = text.size(item["status"]["usedBytes"])
    documents.show(cluster, item, f"drive/{name} forked from {source} ({used})")
