"""`sandgate drive ls`."""

import datetime
import stat
from collections.abc import Iterator
from typing import Annotated

import typer

from sandgate.client._files import entry, paths
from sandgate.client._files.entry import Entry
from sandgate.client._objects import conditions
from sandgate.client._objects.kinds import DRIVES
from sandgate.client._text import Json
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive import completion, location
from sandgate_cli.commands.drive.arguments import Labels
from sandgate_cli.output import documents, stdout, text

_KINDS = {entry.FILE: "-", entry.DIRECTORY: "d", entry.SYMLINK: "l"}
# Fixed, so that each page can be printed as it comes.
_ROW = "{:10}   {:11}   {:>10}   {:16}   {}"


def command(
    cluster: Cluster,
    places: Annotated[
        list[str] | None,
        typer.Argument(metavar="[DRIVE:PATH]...", show_default=False, autocompletion=completion.completer()),
    ] = None,
    recursive: Annotated[bool, typer.Option("--recursive", "-R", "-r", help="List all beneath it.")] = False,
    labels: Labels = None,
) -> None:
    """List a directory of a Drive, or with no argument the Drives."""
    if not places:
        _drives(cluster)
        return
    pages = _pages(cluster, [location.parse(each) for each in places], labels, recursive=recursive)
    if cluster.options.output:
        stdout.items(cluster, (each.document for page in pages for _, each in page))
        return
    heading = [_ROW.format("MODE", "OWNER", "SIZE", "MODIFIED", "NAME")]
    for page in filter(None, pages):
        stdout.lines([*heading, *(_row(name, each) for name, each in page)])
        heading = []
    if heading:
        typer.echo("It is empty.", err=True)


def _pages(
    cluster: Cluster, places: list[location.Location], labels: list[str] | None, *, recursive: bool
) -> Iterator[list[tuple[str, Entry]]]:
    for place in places:
        remote = cluster.remote(place.drive, labels)
        top = remote.get(place.path)
        if not top.is_directory:
            yield [(remote.shown(top.path), top)]
            continue
        start = len(paths.join(place.path, b""))
        for page in remote.pages(place.path, recursive=recursive):
            yield [
                (remote.shown(each.path) if len(places) > 1 else paths.shown(each.path[start:]), each)
                for each in page
            ]


def _row(name: str, found: Entry) -> str:
    suffix = {entry.DIRECTORY: "/", entry.SYMLINK: f" -> {paths.shown(found.target)}"}
    return _ROW.format(
        _KINDS.get(found.type, "?") + stat.filemode(found.mode)[1:],
        text.plain(f"{found.document.get('uid')}:{found.document.get('gid')}"),
        text.size(found.size) if found.type == entry.FILE else "-",
        text.local_minute(found.mtime_ns // 10**9) or "?",
        name + suffix.get(found.type, ""),
    )


def _drives(cluster: Cluster) -> None:
    found, now = cluster.listing(DRIVES), datetime.datetime.now(datetime.UTC)
    rows = [("NAME", "STATE", "MODE", "USED", "QUOTA", "OWNER", "WRITER", "AGE")]
    rows += [_drive_row(each, now) for each in found["items"]]
    nothing = f"No Drives in namespace {cluster.namespace}."
    documents.show(cluster, found, "\n".join(text.table(rows)) if found["items"] else nothing)


def _drive_row(item: Json, now: datetime.datetime) -> tuple[str, str, str, str, str, str, str, str]:
    meta, spec, status = item["metadata"], item["spec"], item["status"]
    return (
        meta["name"],
        conditions.reason(item) or "Pending",
        spec.get("accessMode", "RWO"),
        text.size(status.get("usedBytes", 0)),
        str(spec.get("quota", "-")),
        spec.get("owner", "-"),
        (status.get("writer") or {}).get("sandbox", "-"),
        text.duration(text.since(meta["creationTimestamp"], now)),
    )
