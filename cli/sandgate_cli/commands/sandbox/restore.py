"""`sandgate restore`."""

from typing import Annotated, Any

import typer

from sandgate.client._objects.kinds import SANDBOX_SNAPSHOTS
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import documents, text
from sandgate_cli.output.progress import Progress


def _own_snapshots(cluster: Cluster, typed: dict[str, Any]) -> list[str]:
    snapshots = cluster.listing(SANDBOX_SNAPSHOTS)["items"]
    return [each["metadata"]["name"] for each in snapshots if each["spec"]["sandbox"] == typed["sandbox"]]


def command(
    cluster: Cluster,
    sandbox: SandboxName,
    snapshot: Annotated[
        str, typer.Argument(metavar="SNAPSHOT", autocompletion=options.completer(_own_snapshots))
    ],
) -> None:
    """Roll a Sandbox's files back to one of its snapshots. Later changes are lost. Drives are untouched."""
    box = cluster.sandboxes.get(sandbox)
    with Progress("Restoring"):
        box.restore(snapshot)
    still = ", and is still paused" if box.document["spec"].get("paused") else ""
    documents.show(cluster, box.document, f"sandbox/{sandbox} restored to {snapshot}{still}")
    if drives := [each["drive"] for each in box.document["spec"].get("mounts", ()) if "drive" in each]:
        text.warn(f"its Drives stay as they are: {', '.join(drives)}; see `sandgate drive restore`")
