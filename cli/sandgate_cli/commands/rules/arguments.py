"""Arguments that the commands about path rules share."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from sandgate import Error
from sandgate_cli import options
from sandgate_cli.cluster import Cluster

if TYPE_CHECKING:
    from sandgate.explaining import View


def typed(cluster: Cluster, arguments: dict[str, Any]) -> "View":
    """Of the line that the shell is completing."""
    if not arguments.get("sandbox"):
        raise Error("name a Sandbox first")
    return cluster.sandboxes.get(arguments["sandbox"]).rules()


complete_mount = options.completer(lambda *line: [each.path for each in typed(*line).mounts])
MountPath = Annotated[
    str | None, typer.Argument(metavar="MOUNT", show_default=False, autocompletion=complete_mount)
]
