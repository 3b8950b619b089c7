"""`sandgate expiry`."""

from typing import Annotated

import typer

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import fields
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import documents


def command(
    cluster: Cluster,
    sandbox: SandboxName,
    pause_after: fields.PauseAfter = None,
    delete_after: fields.DeleteAfter = None,
    never: Annotated[bool, typer.Option("--never", help="Neither pause nor delete it.")] = False,
) -> None:
    """Replace a Sandbox's expiry. A time that is not given is removed."""
    if never == bool(pause_after or delete_after):
        raise typer.BadParameter("give --pause-after, --delete-after or both, or else --never")
    box = cluster.sandboxes.get(sandbox)
    box.set_expiry(pause_after=pause_after, delete_after=delete_after)
    pausing = f"pauses {pause_after} after its start" if pause_after else "never pauses"
    deleting = f"is deleted {delete_after} after its creation" if delete_after else "is never deleted"
    documents.show(cluster, box.document, f"sandbox/{sandbox} {pausing}, and {deleting}")
