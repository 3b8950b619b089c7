"""`sandgate delete`."""

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import documents
from sandgate_cli.output.progress import Progress


def command(cluster: Cluster, sandbox: SandboxName) -> None:
    """Delete a Sandbox with all that is outside its Drives, and wait until it is gone."""
    box = cluster.sandboxes.get(sandbox)
    with Progress("Deleting"):
        box.delete()
    documents.show(cluster, box.document, f"sandbox/{sandbox} deleted")
