"""`sandgate drive restore`."""

import uuid

from sandgate_cli import outcome
from sandgate_cli.cluster import Cluster
from sandgate_cli.drive.arguments import DRIVES, SNAPSHOTS, DriveName, SnapshotName
from sandgate_cli.failure import Failure


def command(cluster: Cluster, drive: DriveName, snapshot: SnapshotName) -> None:
    """Roll a Drive without a writer back to one of its snapshots. Its present state is snapshotted first."""
    cluster.get(SNAPSHOTS, snapshot)
    before = cluster.get(DRIVES, drive)
    if writer := before["status"].get("writer"):
        raise Failure(
            f"Sandbox {writer['sandbox']} is writing Drive {drive}; delete it first, or fork the snapshot"
        )
    token = str(uuid.uuid4())
    item = cluster.patch(DRIVES, drive, {"spec": {"restore": {"snapshot": snapshot, "token": token}}})
    try:
        item = outcome.wait(
            cluster,
            DRIVES,
            item,
            doing="Restoring",
            until=lambda state: state["status"].get("restored") == token,
        )
    except outcome.Refused:
        # Left there, it would keep writers out.
        cluster.patch(DRIVES, drive, {"spec": {"restore": None}})
        raise
    kept = item["status"].get("beforeRestore")
    outcome.show(
        cluster,
        item,
        f"drive/{drive} restored to {snapshot}" + (f"; it was kept as drivesnapshot/{kept}" if kept else ""),
    )
