"""`sandgate drive delete`."""

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive.arguments import DriveName
from sandgate_cli.output import documents
from sandgate_cli.output.progress import Progress


def command(cluster: Cluster, drive: DriveName) -> None:
    """Delete a Drive, once no Sandbox mounts it. For a time, `undelete` brings it back."""
    found = cluster.drives.get(drive)
    with Progress("Deleting"):
        found.delete()
    documents.show(cluster, found.document, f"drive/{drive} deleted")
