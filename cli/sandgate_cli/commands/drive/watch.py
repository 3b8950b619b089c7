"""`sandgate drive watch`."""

import json
import math
import time
from typing import Annotated

import typer
import yaml

from sandgate import Error
from sandgate.client._files import entry, paths
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive import completion, location
from sandgate_cli.commands.drive.arguments import Labels
from sandgate_cli.output import stdout, text


def command(
    cluster: Cluster,
    # A list, since bash completes the argument as three words.
    places: Annotated[list[str], typer.Argument(metavar="DRIVE:PATH", autocompletion=completion.completer())],
    cursor: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Go on from a bookmark that -o printed.")
    ] = None,
    labels: Labels = None,
) -> None:
    """Print changes beneath a directory as they are published, until Ctrl-C or --timeout."""
    from sandgate.client._drive_files import watch

    if len(places) > 1:
        raise typer.BadParameter("watch one directory at a time")
    place = location.parse(places[0])
    remote = cluster.remote(place.drive, labels)
    if not remote.get(place.path).is_directory:
        raise Error(f"{remote.shown(place.path)} is not a directory; watch the one that holds it")
    announced = bool(cluster.options.output)
    events = watch.events(
        cluster.address(place.drive, labels), place.path, cursor, cluster.options.timeout or math.inf
    )
    for event in cluster.iterate(events):
        if not announced:
            announced = True
            typer.echo(f"Watching {remote.shown(place.path)}", err=True)
        if cluster.options.output == "json":
            stdout.lines([json.dumps(event)])
        elif cluster.options.output == "yaml":
            stdout.write(yaml.safe_dump(event, explicit_start=True).encode())
        elif event.get("type") != "bookmark":
            kind, path = text.plain(str(event.get("type"))), paths.shown(entry.name_in(event, "path"))
            stdout.lines([f"{time.strftime('%H:%M:%S')}   {kind:7}   {path}"])
