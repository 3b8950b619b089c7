"""`sandgate drive snapshot`."""

from sandgate_cli import outcome, text
from sandgate_cli.cluster import Cluster
from sandgate_cli.drive.arguments import DRIVES, SNAPSHOTS, DriveName, NewName


def command(cluster: Cluster, drive: DriveName, name: NewName = None) -> None:
    """Snapshot a Drive, even while it is written. Without NAME, one is made up."""
    cluster.get(DRIVES, drive)
    meta = {"name": name} if name else {"generateName": f"{drive}-"}
    item = outcome.create(
        cluster, "DriveSnapshot", SNAPSHOTS, meta, {"drive": drive}, doing="Taking the snapshot"
    )
    used = text.size(item["status"]["usedBytes"])
    outcome.show(cluster, item, f"drivesnapshot/{item['metadata']['name']} taken ({used})")
