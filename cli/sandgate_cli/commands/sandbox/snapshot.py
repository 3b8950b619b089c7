"""`sandgate snapshot`."""

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import arguments
from sandgate_cli.output import documents, text
from sandgate_cli.output.progress import Progress


def command(cluster: Cluster, sandbox: arguments.SandboxName, name: arguments.NewName = None) -> None:
    """Save the files of a running or paused Sandbox, without its Drives. Without NAME, one is made up."""
    with Progress("Taking the snapshot"):
        taken = cluster.sandboxes.get(sandbox).snapshot(name)
    documents.show(cluster, taken.document, f"sandboxsnapshot/{taken.name} taken ({text.size(taken.size)})")
