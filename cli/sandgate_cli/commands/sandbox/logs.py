"""`sandgate logs`."""

from typing import Annotated, Any

import typer

from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import arguments
from sandgate_cli.output import streams


def _typed_ids(cluster: Cluster, typed: dict[str, Any]) -> list[str]:
    return [each.id for each in cluster.sandboxes.get(typed["sandbox"]).commands()]


complete_id = options.completer(_typed_ids)


def command(
    cluster: Cluster,
    sandbox: arguments.SandboxName,
    id: Annotated[
        str | None, typer.Argument(metavar="ID", show_default=False, autocompletion=complete_id)
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on until it ends.")] = False,
    workspace: arguments.Workspace = None,
) -> None:
    """Print a command's output. Without ID, that of the workspace's setup script and `command`."""
    box = cluster.enter(sandbox, workspace, wait=False)
    for piece in box.logs(follow=follow) if id in (None, "-") else box.command(str(id)).output(follow=follow):
        streams.write_output(piece)
