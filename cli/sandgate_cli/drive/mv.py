"""`sandgate drive mv`."""

from typing import Annotated

import typer

from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.drive import completion, location, output
from sandgate_cli.drive.api import paths
from sandgate_cli.drive.api.entry import Entry
from sandgate_cli.drive.api.remote import Remote
from sandgate_cli.drive.arguments import Labels
from sandgate_cli.failure import Failure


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
    if len(places) < 2 or not all(map(location.is_remote, places)):
        raise typer.BadParameter("write both as DRIVE:PATH, as in: project:/old project:/new")
    *sources, target = location.of_one_drive(places)
    if any(each.path == paths.ROOT for each in sources):
        raise typer.BadParameter("a Drive's root cannot be moved; name what is in it")
    remote = Remote(cluster, target.drive, labels)
    found, there = [remote.get(each.path) for each in sources], remote.find(target.path)
    into = there.is_directory if there else target.slashed
    if not into and (target.slashed or len(found) > 1):
        raise Failure(f"{remote.shown(target.path)} is not a directory; name one, or a new one ending in /")
    moves = [
        (each, paths.join(target.path, paths.name(each.path)) if into else target.path) for each in found
    ]
    if len({to for _, to in moves}) < len(moves):
        raise Failure("two of the sources have the same name; move them one at a time")
    if cluster.options.output:
        output.items(cluster, [_move(remote, source, to, force=force) for source, to in moves])
        return
    for source, to in moves:
        _move(remote, source, to, force=force)
        output.lines([f"{remote.shown(source.path)} moved to {remote.shown(to)}"])


def _move(remote: Remote, source: Entry, to: bytes, *, force: bool) -> Json:
    if not force and (there := remote.find(to)):
        remedy = (
            "remove it first" if source.is_directory or there.is_directory else "add --force to replace it"
        )
        raise Failure(f"{remote.shown(to)} exists; {remedy}")
    remote.patience.advanced()
    while True:
        try:
            return remote.once("POST", "move", source.path, to=to, overwrite=force or None)
        except Failure as error:
            remote.patience.bear(error)
        # It may be only the answer that was lost.
        if remote.find(source.path) is None:
            return remote.get(to).document
