"""`sandgate pause`."""

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import documents, text
from sandgate_cli.output.progress import Progress


def command(cluster: Cluster, sandbox: SandboxName) -> None:
    """Save a Sandbox's files, release its Drives and stop its pod. Its processes end."""
    box = cluster.sandboxes.get(sandbox)
    with Progress("Pausing"):
        box.pause()
    saved = box.document["status"].get("checkpoint")
    sizes = f" ({text.size(saved['bytes'])} saved, {text.size(saved['uploadedBytes'])} new)" if saved else ""
    documents.show(cluster, box.document, f"sandbox/{sandbox} is paused{sizes}")
