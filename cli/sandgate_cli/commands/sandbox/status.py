"""`sandgate status`."""

import contextlib
import datetime
from typing import Annotated

import typer

from sandgate import ApiError
from sandgate.client._objects.kinds import DRIVES, SANDBOXES
from sandgate.client._text import Json
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.output import denials, documents, sandboxes


def command(
    cluster: Cluster,
    sandbox: Annotated[
        str | None,
        typer.Argument(metavar="SANDBOX", show_default=False, autocompletion=options.names_of(SANDBOXES)),
    ] = None,
    all_namespaces: options.AllNamespaces = False,
) -> None:
    """List the Sandboxes, or show all about one."""
    now = datetime.datetime.now(datetime.UTC)
    # It may also stand before the command's name.
    everywhere = all_namespaces or cluster.options.all_namespaces
    if sandbox is None:
        found = cluster.listing(SANDBOXES, everywhere=everywhere)
        where = "any namespace" if everywhere else f"namespace {cluster.namespace}"
        listed = found["items"] and sandboxes.table(found["items"], namespaces=everywhere, now=now)
        documents.show(
            cluster, found, listed or f"There are no Sandboxes in {where}. Make one: sandgate create"
        )
    elif everywhere:
        raise typer.BadParameter("-A lists them all; to see one, give its namespace with -n")
    else:
        item = cluster.get(SANDBOXES, sandbox)
        denied = [] if cluster.options.output else denials.describe(cluster, item, now=now)
        documents.show(cluster, item, sandboxes.screen(item, _drives(cluster, item), denied, now=now))


def _drives(cluster: Cluster, item: Json) -> dict[str, Json]:
    found = {}
    for mount in item["status"].get("mounts", ()):
        # The rest is worth showing to someone who may not read Drives.
        with contextlib.suppress(ApiError):
            found[mount["drive"]] = cluster.get(DRIVES, mount["drive"])
    return found
