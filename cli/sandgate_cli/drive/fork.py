"""`sandgate drive fork`."""

from typing import Annotated

import typer

from sandgate_cli import options, outcome, text
from sandgate_cli.cluster import Cluster
from sandgate_cli.drive.arguments import DRIVES, SNAPSHOTS


def command(
    cluster: Cluster,
    source: Annotated[str, typer.Argument(metavar="SOURCE", autocompletion=options.names_of(DRIVES))],
    name: Annotated[str, typer.Argument(metavar="NAME")],
    snapshot: Annotated[bool, typer.Option("--snapshot", help="SOURCE is a DriveSnapshot.")] = False,
) -> None:
    """Make a new Drive with the content, owner and permissions of SOURCE. No data is copied."""
    cluster.get(SNAPSHOTS if snapshot else DRIVES, source)
    spec = {"source": {"snapshot" if snapshot else "drive": source}}
    item = outcome.create(cluster, "Drive", DRIVES, {"name": name}, spec, doing="Forking")
    outcome.show(
        cluster, item, f"drive/{name} forked from {source} ({text.size(item['status']['usedBytes'])})"
    )
