"""`sandgate restriction`, from outside a workspace. Inside one, the agent supplies the same command."""

from typing import Annotated

import typer

from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import documents
from sandgate_cli.output.progress import Progress

app = options.group("End Restriction Mode.")


@app.command()
@options.shared
def disable(
    cluster: Cluster,
    sandbox: SandboxName,
    workspace: Annotated[
        str | None, typer.Option("--workspace", "-c", help="Needed if several are restricted.")
    ] = None,
) -> None:
    """End a workspace's STARTUP restriction for good, and return when its admin-only secrets are gone."""
    box = cluster.sandboxes.get(sandbox)
    with Progress("Removing the secrets"):
        workspace = box.disable_restriction(workspace)
    documents.show(
        cluster, box.document, f"workspace {workspace} of sandbox/{sandbox} has left Restriction Mode"
    )
