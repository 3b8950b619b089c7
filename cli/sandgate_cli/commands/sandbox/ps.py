"""`sandgate ps`."""

import contextlib
import time
from typing import Annotated

import typer

from sandgate import ApiError, Forbidden, NotReady
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import arguments
from sandgate_cli.output import commands, documents, text


def command(
    cluster: Cluster,
    sandbox: Annotated[
        str | None,
        typer.Argument(
            metavar="SANDBOX",
            show_default=False,
            help="The default is all that you may enter.",
            autocompletion=arguments.complete_sandbox,
        ),
    ] = None,
    everything: Annotated[bool, typer.Option("--all", "-a", help="Also file calls that have ended.")] = False,
) -> None:
    """List the commands of a Sandbox's pod, running and ended."""
    found = []
    for box in [cluster.sandboxes.get(sandbox)] if sandbox else cluster.sandboxes.list():
        try:
            with contextlib.suppress(*(() if sandbox else (Forbidden, NotReady))):
                found += [(box.name, each.status) for each in box.commands(files=everything)]
        except ApiError as error:
            if sandbox:
                raise
            text.warn(f"sandbox/{box.name} is left out: {error}")
    data = {"items": [commands.document(status) | {"sandbox": name} for name, status in found]}
    listed = commands.table(found, names=not sandbox, now=time.time()) if found else "There are no commands."
    documents.report(cluster.options, data, listed)
