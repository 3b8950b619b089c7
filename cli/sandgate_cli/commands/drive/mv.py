"""`sandgate drive mv`."""

from typing import Annotated

import typer

from sandgate import Error
from sandgate.client._files import paths
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive import completion, location
from sandgate_cli.commands.drive.arguments import Labels
from sandgate_cli.output import stdout


def command(
    cluster: Cluster,
    places: Annotated[
        list[str],
        typer.Argument(metavar="DRIVE:SOURCE... DRIVE:TARGET", autocompletion=completion.completer()),
    ],
    force: Annotated[bool, typer.Option("--force", "-f", help="Replace a file that is there.")] = False,
    labels: Labels = None,
) -> None:
    """Rename within a Drive, or move into one of its directories."""
    from sandgate.client._drive_files import operations

    if len(places) < 2 or not all(map(location.is_remote, places)):
        raise typer.BadParameter("write both as DRIVE:PATH, as in: project:/old project:/new")
    *sources, target = location.of_one_drive(places)
    if any(each.path == paths.ROOT for each in sources):
        raise typer.BadParameter("a Drive's root cannot be moved; name what is in it")
    remote = cluster.remote(target.drive, labels)
    found, there = [remote.get(each.path) for each in sources], remote.find(target.path)
    into = there.is_directory if there else target.slashed
    if not into and (target.slashed or len(found) > 1):
        raise Error(f"{remote.shown(target.path)} is not a directory; name one, or a new one ending in /")
    moves = [
        (each, paths.join(target.path, paths.name(each.path)) if into else target.path) for each in found
    ]
    if len({to for _, to in moves}) < len(moves):
        raise Error("two of the sources have the same name; move them one at a time")
    if cluster.options.output:
        stdout.items(cluster, [operations.move(remote, source, to, overwrite=force) for source, to in moves])
        return
    for source, to in moves:
        operations.move(remote, source, to, overwrite=force)
        stdout.lines([f"{remote.shown(source.path)} moved to {remote.shown(to)}"])
