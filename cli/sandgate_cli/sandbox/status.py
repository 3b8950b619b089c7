"""`sandgate status`."""

import contextlib
import datetime
from typing import Annotated

import typer

from sandgate_cli import options, outcome
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.failure import Rejected
from sandgate_cli.sandbox import denials, report
from sandgate_cli.sandbox.arguments import DRIVES, SANDBOXES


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
        found = cluster.list_everywhere(SANDBOXES) if everywhere else cluster.call("GET", SANDBOXES)
        where = "any namespace" if everywhere else f"namespace {cluster.namespace}"
        listed = found["items"] and report.table(found["items"], namespaces=everywhere, now=now)
        outcome.show(
            cluster, found, listed or f"There are no Sandboxes in {where}. Make one: sandgate create"
        )
    elif everywhere:
        raise typer.BadParameter("-A lists them all; to see one, give its namespace with -n")
    else:
        item = cluster.get(SANDBOXES, sandbox)
        denied = [] if cluster.options.output else denials.describe(cluster, item, now=now)
        outcome.show(cluster, item, report.screen(item, _drives(cluster, item), denied, now=now))


def _drives(cluster: Cluster, item: Json) -> dict[str, Json]:
    found = {}
    for mount in item["status"].get("mounts", ()):
        # The rest is worth showing to someone who may not read Drives.
        with contextlib.suppress(Rejected):
            found[mount["drive"]] = cluster.call("GET", DRIVES, mount["drive"])
    return found
