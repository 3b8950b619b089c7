"""`sandgate drive rm`."""

from typing import Annotated

import typer

from sandgate.client._files import paths
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive import location
from sandgate_cli.commands.drive.arguments import Labels, Places
from sandgate_cli.output import stdout
from sandgate_cli.output.progress import Progress


def command(
    cluster: Cluster,
    places: Places,
    recursive: Annotated[bool, typer.Option("--recursive", "-r", "-R", help="Remove a whole tree.")] = False,
    force: Annotated[bool, typer.Option("--force", "-f", help="Pass over what does not exist.")] = False,
    labels: Labels = None,
) -> None:
    """Remove files, symlinks or directories from a Drive."""
    from sandgate.client._drive_files import operations

    wanted = location.of_one_drive(places)
    if any(each.path == paths.ROOT for each in wanted):
        raise typer.BadParameter(
            f"that is the Drive's root; name what is in it, or use: sandgate drive delete {wanted[0].drive}"
        )
    remote = cluster.remote(wanted[0].drive, labels)
    # All are looked up first, so that a slip in one name removes nothing.
    found = list(
        filter(
            None,
            (operations.removable(remote, each, recursive=recursive, missing_ok=force) for each in wanted),
        )
    )
    for each in found:
        with Progress(f"Removing {remote.shown(each.path)}"):
            operations.remove(remote, each, recursive=recursive)
        if not cluster.options.output:
            stdout.lines([f"{remote.shown(each.path)} removed"])
    if cluster.options.output:
        stdout.items(cluster, (each.document for each in found))
