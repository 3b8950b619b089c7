"""`sandgate resume`."""

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import documents, sandboxes
from sandgate_cli.output.progress import Progress


def command(cluster: Cluster, sandbox: SandboxName) -> None:
    """Start a paused Sandbox again, with its files, and wait until it is ready."""
    box = cluster.sandboxes.get(sandbox)
    with Progress("Resuming"):
        box.resume()
    documents.show(cluster, box.document, f"sandbox/{sandbox} {sandboxes.readiness(box.document)}")
