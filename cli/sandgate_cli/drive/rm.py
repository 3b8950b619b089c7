"""`sandgate drive rm`."""

from collections.abc import Iterator
from typing import Annotated

import typer

from sandgate_cli import progress
from sandgate_cli.cluster import Cluster
from sandgate_cli.drive import location, output
from sandgate_cli.drive.api import paths
from sandgate_cli.drive.api.entry import Entry
from sandgate_cli.drive.api.remote import Remote
from sandgate_cli.drive.arguments import Labels, Places
from sandgate_cli.failure import Failure, Rejected


def command(
    cluster: Cluster,
    places: Places,
    recursive: Annotated[bool, typer.Option("--recursive", "-r", "-R", help="Remove a whole tree.")] = False,
    force: Annotated[bool, typer.Option("--force", "-f", help="Pass over what does not exist.")] = False,
    labels: Labels = None,
) -> None:
    """Remove files, symlinks or directories from a Drive."""
    wanted = location.of_one_drive(places)
    if any(each.path == paths.ROOT for each in wanted):
        raise typer.BadParameter(
            f"that is the Drive's root; name what is in it, or use: kubectl delete drive {wanted[0].drive}"
        )
    remote = Remote(cluster, wanted[0].drive, labels)
    # All are looked up first, so that a slip in one name removes nothing.
    found = list(_look_up(remote, wanted, recursive=recursive, force=force))
    for each in found:
        with progress.Progress(f"Removing {remote.shown(each.path)}"):
            _remove(remote, each.path, recursive=recursive)
        if not cluster.options.output:
            output.lines([f"{remote.shown(each.path)} removed"])
    if cluster.options.output:
        output.items(cluster, (each.document for each in found))


def _look_up(
    remote: Remote, places: list[location.Location], *, recursive: bool, force: bool
) -> Iterator[Entry]:
    for place in places:
        if (found := remote.find(place.path) if force else remote.get(place.path)) is None:
            continue
        if place.slashed and not found.is_directory:
            raise Failure(f"{remote.shown(place.path)} is not a directory; leave out the slash to remove it")
        if found.is_directory and not recursive and next(remote.pages(place.path, recursive=False)):
            raise Failure(f"{remote.shown(place.path)} is not empty; add -r to remove all that is in it")
        yield found


def _remove(remote: Remote, path: bytes, *, recursive: bool) -> None:
    try:
        remote.call("DELETE", "files", path, recursive=recursive or None)
    except Rejected as error:
        # It was there a moment ago, so an attempt whose answer was lost may have removed it.
        if error.code != 404:
            raise
