"""`sandgate diff`."""

from typing import Annotated

import typer

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands import choosing
from sandgate_cli.commands.sandbox import arguments
from sandgate_cli.output import changes
from sandgate_cli.output.progress import Progress


def command(
    cluster: Cluster,
    sandbox: arguments.SandboxName,
    since: Annotated[
        str | None,
        typer.Option(
            metavar="MARK",
            help="The default is when it first mounted them.",
            autocompletion=arguments.complete_mark,
        ),
    ] = None,
    stat: choosing.Stat = False,
    only: choosing.Only = None,
    exclude: choosing.Exclude = None,
) -> None:
    """Show what has changed on a Sandbox's Drives, as a patch that `git apply` takes."""
    with Progress("Comparing"):
        found = cluster.sandboxes.get(sandbox).diff(since, only=only or None, exclude=exclude)
    changes.show_diff(cluster, found, stat=stat)
