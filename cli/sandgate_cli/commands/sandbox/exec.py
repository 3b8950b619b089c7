"""`sandgate exec`."""

import contextlib
import os
from typing import Annotated

import typer

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import arguments
from sandgate_cli.output import streams, terminal, text
from sandgate_cli.output.progress import Progress


def command(
    cluster: Cluster,
    sandbox: arguments.SandboxName,
    words: Annotated[list[str] | None, typer.Argument(metavar="COMMAND", show_default=False)] = None,
    workspace: arguments.Workspace = None,
    stdin: Annotated[
        bool | None,
        typer.Option("--stdin/--no-stdin", "-i/-I", help="Pass standard input on.", show_default=False),
    ] = None,
    tty: Annotated[
        bool | None,
        typer.Option(
            "--tty/--no-tty",
            "-t/-T",
            help="Give it a terminal. The default is to if input and output are terminals.",
            show_default=False,
        ),
    ] = None,
    no_wait: Annotated[bool, typer.Option("--no-wait", help="Enter even while it is starting.")] = False,
) -> None:
    """Run COMMAND in a Sandbox, or a shell. Exits with its status, or 125 if it could not be run."""
    with Progress(f"Waiting for sandbox/{sandbox}"):
        box = cluster.enter(sandbox, workspace, wait=not no_wait)
    stdin, tty = _streams(stdin, tty, shell=not words)
    with contextlib.ExitStack() as held:
        sizes = held.enter_context(terminal.sizes()) if tty else None
        if tty and stdin:
            held.enter_context(terminal.raw(0))
        status = box.exec(
            list(map(os.fsencode, words or ())),
            input=streams.read_input() if stdin else None,
            on_output=streams.write_output,
            terminal=sizes,
            wait=False,
        )
    raise typer.Exit(status)


def _streams(stdin: bool | None, tty: bool | None, *, shell: bool) -> tuple[bool, bool]:
    typed = os.isatty(0)
    if tty is None:
        tty = typed and os.isatty(1) and stdin is not False
    if stdin is None:
        # A keyboard is left alone when the output is piped: a pager may be reading it.
        stdin = shell or tty == typed
    if tty and stdin and not typed:
        # A terminal would mangle the bytes, and has no end-of-file.
        text.warn("standard input is not a terminal, so the command gets no terminal")
        tty = False
    return stdin, tty
