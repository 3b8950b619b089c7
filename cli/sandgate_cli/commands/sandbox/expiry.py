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
    pause_when_idle: fields.PauseWhenIdle = None,
    pause_after: fields.PauseAfter = None,
    delete_after: fields.DeleteAfter = None,
    never: Annotated[bool, typer.Option("--never", help="Neither pause nor delete it.")] = False,
) -> None:
    """Replace a Sandbox's expiry. A time that is not given is removed."""
    if never == bool(pause_when_idle or pause_after or delete_after):
        raise typer.BadParameter("give --pause-when-idle, --pause-after or --delete-after, or else --never")
    box = cluster.sandboxes.get(sandbox)
    box.set_expiry(pause_after=pause_after, delete_after=delete_after, pause_when_idle=pause_when_idle)
    moments = (
        pause_when_idle and f"when idle for {pause_when_idle}",
        pause_after and f"{pause_after} after its start",
    )
    pausing = f"pauses {' or '.join(filter(None, moments))}" if any(moments) else "never pauses"
    deleting = f"is deleted {delete_after} after its creation" if delete_after else "is never deleted"
    documents.show(cluster, box.document, f"sandbox/{sandbox} {pausing}, and {deleting}")
