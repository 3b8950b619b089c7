"""`sandgate kill`."""

from typing import Annotated

import typer

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import arguments, logs
from sandgate_cli.output import commands, documents


def command(
    cluster: Cluster,
    sandbox: arguments.SandboxName,
    id: Annotated[str, typer.Argument(metavar="ID", autocompletion=logs.complete_id)],
) -> None:
    """Kill a command and every descendant, also those that have outlived it."""
    found = cluster.sandboxes.get(sandbox).command(id)
    found.kill()
    status = found.status
    how = commands.ending(status.ending, status.exit_code)
    said = "killed" if status.ending == "Killed" else f"had ended ({how}), and nothing of it is left"
    documents.report(cluster.options, commands.document(status), f"command {id} {said}")
