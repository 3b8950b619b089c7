"""`sandgate drive verify`."""

import typer

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive.arguments import DriveName
from sandgate_cli.output import documents, text
from sandgate_cli.output.progress import Progress


def command(cluster: Cluster, drive: DriveName) -> None:
    """Read all of a Drive from the store and check it against its hashes. Exits 1 if it is damaged."""
    found = cluster.drives.get(drive)
    with Progress(f"Reading {text.size(found.document['status'].get('usedBytes', 0))}"):
        result = found.verify()
    if result.faults:
        advice = "Restore a snapshot, or delete the damaged files; then verify again."
        lines = [f"drive/{drive} is damaged:", *map(text.plain, result.faults), advice]
        documents.show(cluster, found.document, "\n".join(lines))
        raise typer.Exit(1)
    said = f"drive/{drive} is sound: {result.files:,} files, {text.size(result.bytes)}"
    documents.show(cluster, found.document, said)
