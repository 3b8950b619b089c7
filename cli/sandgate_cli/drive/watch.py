"""`sandgate drive watch`."""

import json
import math
import time
from collections.abc import Iterator
from typing import Annotated

import typer
import yaml

from sandgate_cli import text
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.drive import completion, location, output
from sandgate_cli.drive.api import entry, paths
from sandgate_cli.drive.api.remote import Remote
from sandgate_cli.drive.arguments import Labels
from sandgate_cli.failure import Failure, Rejected

# The server ends a watch after 50 s.
_SILENCE_SECONDS = 58
_PAUSE_SECONDS = 0.1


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
    if len(places) > 1:
        raise typer.BadParameter("watch one directory at a time")
    place = location.parse(places[0])
    remote = Remote(cluster, place.drive, labels)
    if not remote.get(place.path).is_directory:
        raise Failure(f"{remote.shown(place.path)} is not a directory; watch the one that holds it")
    announced = bool(cluster.options.output)
    for event in _events(remote, place.path, cursor):
        if not announced:
            announced = True
            typer.echo(f"Watching {remote.shown(place.path)}", err=True)
        if cluster.options.output == "json":
            output.lines([json.dumps(event)])
        elif cluster.options.output == "yaml":
            output.write(yaml.safe_dump(event, explicit_start=True).encode())
        elif event.get("type") != "bookmark":
            kind, path = text.plain(str(event.get("type"))), paths.shown(entry.name_in(event, "path"))
            output.lines([f"{time.strftime('%H:%M:%S')}   {kind:7}   {path}"])


def _events(remote: Remote, path: bytes, cursor: str | None) -> Iterator[Json]:
    """A batch that was cut off before its bookmark comes again, so a change may repeat but is never lost."""
    deadline = time.monotonic() + (remote.cluster.options.timeout or math.inf)
    while (left := deadline - time.monotonic()) > 0:
        try:
            with remote.request(
                "GET", "watch", path, {"cursor": cursor}, silence=min(left, _SILENCE_SECONDS)
            ) as answer:
                answer.end_by(deadline)
                for event in answer.lines():
                    if event.get("type") == "bookmark":
                        cursor = event.get("cursor", cursor)
                        remote.patience.advanced()
                    yield event
            remote.patience.advanced()
            time.sleep(_PAUSE_SECONDS)
        except Failure as error:
            if time.monotonic() >= deadline:
                return
            if isinstance(error, Rejected) and error.code == 410:
                raise Failure(
                    f"changes since that cursor are no longer known; list {remote.shown(path)} and watch anew"
                ) from error
            remote.patience.bear(error)
