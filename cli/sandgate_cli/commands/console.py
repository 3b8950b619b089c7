"""`sandgate console`."""

import typer

from sandgate import Error
from sandgate.integrations import _extras
from sandgate_cli import cluster as clusters
from sandgate_cli import options
from sandgate_cli.cluster import Options


def command(
    given: Options,
    local_port: options.LocalPort = 0,
) -> None:
    """Serve a web console with your rights, and print its address. It goes on until Ctrl-C."""
    try:
        _extras.require("nicegui.elements.xterm", extra="console")
    except ImportError as error:
        raise Error(str(error)) from error
    from sandgate_cli.console import server

    server.serve(clusters.async_client(given), local_port, on_ready=typer.echo)
