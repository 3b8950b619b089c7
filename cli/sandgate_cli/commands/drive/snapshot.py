"""`sandgate drive snapshot`."""

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive.arguments import DriveName, NewName
from sandgate_cli.output import documents, text
from sandgate_cli.output.progress import Progress


def command(cluster: Cluster, drive: DriveName, name: NewName = None) -> None:
    """Snapshot a Drive, even while it is written. Without NAME, one is made up."""
    with Progress("Taking the snapshot"):
        taken = cluster.drives.get(drive).snapshot(name)
    documents.show(cluster, taken.document, f"drivesnapshot/{taken.name} taken ({text.size(taken.size)})")
