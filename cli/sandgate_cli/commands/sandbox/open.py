"""`sandgate open`."""

import contextlib
import time
from typing import Annotated

import typer

from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import arguments
from sandgate_cli.output import streams, text
from sandgate_cli.output.progress import Progress


def command(
    cluster: Cluster,
    sandbox: arguments.SandboxName,
    port: Annotated[int, typer.Argument(metavar="PORT", min=1, max=65535, show_default=False)],
    workspace: arguments.Workspace = None,
    local_port: options.LocalPort = 0,
    raw: Annotated[
        bool, typer.Option("--raw", help="Carry plain TCP. Any user of this machine can then connect.")
    ] = False,
) -> None:
    """Reach a port of a Sandbox from this machine, and print the address. It goes on until Ctrl-C."""
    with Progress(f"Waiting for sandbox/{sandbox}"):
        box = cluster.enter(sandbox, workspace)
    with (box.forward if raw else box.open)(port, local_port=local_port) as local:
        typer.echo(f"{local.host}:{local.port}" if raw else local.url)
        if raw:
            text.warn("any user of this machine can connect to it as you, and so can pages in your browser")
        with streams.exiting_on("SIGTERM", "SIGHUP"), contextlib.suppress(KeyboardInterrupt):
            while True:
                time.sleep(3600)
