"""`sandgate drive diff`."""

from typing import Annotated

import typer

from sandgate.client._objects.kinds import DRIVE_SNAPSHOTS, DRIVES
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands import choosing
from sandgate_cli.commands.drive import arguments
from sandgate_cli.output import changes
from sandgate_cli.output.progress import Progress

_complete = options.completer(lambda cluster, _: [*cluster.names(DRIVES), *cluster.names(DRIVE_SNAPSHOTS)])


def command(
    cluster: Cluster,
    old: Annotated[str, typer.Argument(metavar="A", autocompletion=_complete)],
    new: Annotated[
        str | None, typer.Argument(metavar="B", show_default=False, autocompletion=_complete)
    ] = None,
    stat: choosing.Stat = False,
    only: choosing.Only = None,
    exclude: choosing.Exclude = None,
    labels: arguments.Labels = None,
) -> None:
    """Show how B differs from A, as a patch that `git apply` takes. Each is a Drive or a snapshot.

    With A alone: what that draft or fork has changed, or what that snapshot's Drive has since. Write
    snapshot/NAME if a Drive has the name too. The ID that it prints is for `drive merge --expect`.
    """
    with Progress("Comparing"):
        found = cluster.drives.diff(
            old, new, only=only or None, exclude=exclude, labels=arguments.as_mapping(labels)
        )
    changes.show_diff(cluster, found, stat=stat)
