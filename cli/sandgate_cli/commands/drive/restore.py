"""`sandgate drive restore`."""

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive.arguments import DriveName, SnapshotName
from sandgate_cli.output import documents
from sandgate_cli.output.progress import Progress


def command(cluster: Cluster, drive: DriveName, snapshot: SnapshotName) -> None:
    """Roll a Drive without a writer back to one of its snapshots. Its present state is snapshotted first."""
    found = cluster.drives.get(drive)
    with Progress("Restoring"):
        kept = found.restore(snapshot)
    before = f"; it was kept as drivesnapshot/{kept}" if kept else ""
    documents.show(cluster, found.document, f"drive/{drive} restored to {snapshot}{before}")
