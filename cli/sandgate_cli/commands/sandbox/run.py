"""`sandgate run`."""

import os
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from sandgate import Error
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox import arguments, fields
from sandgate_cli.output import changes, commands, documents, streams, text
from sandgate_cli.output.progress import Progress

if TYPE_CHECKING:
    from sandgate import Result

# As with timeout(1), and as a shell reports SIGKILL.
_STATUSES = {"TimedOut": 124, "Killed": 137}
_SHOWN_DENIALS = 5


def command(
    cluster: Cluster,
    sandbox: arguments.SandboxName,
    words: Annotated[list[str], typer.Argument(metavar="COMMAND", show_default=False)],
    workspace: arguments.Workspace = None,
    cwd: Annotated[
        str | None, typer.Option("--cwd", metavar="DIR", help="The default is the first writable mount.")
    ] = None,
    env: fields.Env = None,
    time_limit: Annotated[
        float | None,
        typer.Option(
            metavar="SECONDS", callback=arguments.check_seconds, help="Kill it after this long, and exit 124."
        ),
    ] = None,
    detach: Annotated[
        bool, typer.Option("--detach", "-d", help="Print its id, and leave it running.")
    ] = False,
    shell: Annotated[
        bool, typer.Option("--shell", help="COMMAND is one script, for the image's shell.")
    ] = False,
    mark: Annotated[
        bool, typer.Option("--mark", help="Take a mark first, and say what has changed.")
    ] = False,
    stdin: Annotated[
        bool | None,
        typer.Option(
            "--stdin/--no-stdin",
            "-i/-I",
            help="Pass standard input on. The default is to, unless it is a terminal or with --detach.",
            show_default=False,
        ),
    ] = None,
) -> None:
    """Run COMMAND in a Sandbox, supervised. Exits with its status, or 125 if it could not be run.

    Ctrl-C, SIGTERM and the time limit end it and every descendant.
    """
    if shell and len(words) > 1:
        raise Error("with --shell, COMMAND is one script; put it in quotes")
    if cluster.options.timeout and time_limit is None:
        text.warn("--timeout limits only the wait for the Sandbox; the command's own limit is --time-limit")
    with Progress(f"Waiting for sandbox/{sandbox}"):
        box = cluster.enter(sandbox, workspace)
    program = os.fsencode(words[0]) if shell else list(map(os.fsencode, words))
    variables = {name: os.fsencode(value) for name, value in fields.pairs(env).items()}
    directory = None if cwd is None else os.fsencode(cwd)
    source = streams.read_input() if (not (detach or os.isatty(0)) if stdin is None else stdin) else None
    with streams.exiting_on("SIGTERM", "SIGHUP"):
        if detach:
            if mark:
                typer.echo(f"sandgate: took mark {box.mark().id}", err=True)
            started = box.start(
                program, cwd=directory, env=variables, input=source, timeout=time_limit, detach=True
            )
            documents.report(cluster.options, commands.document(started.status), started.id)
            return
        result = box.run(
            program,
            cwd=directory,
            env=variables,
            input=source,
            timeout=time_limit,
            on_output=streams.write_output,
            max_output=0,
            mark=mark,
        )
    if result.mark:
        typer.echo(changes.after_run(sandbox, result.mark, result.changes), err=True)
    raise typer.Exit(_status(result))


def _status(result: "Result") -> int:
    from sandgate.client._commands.results import ENDINGS

    # A program that reads standard error gets the command's bytes and no others.
    for denial in result.denials[:_SHOWN_DENIALS] if sys.stderr.isatty() else ():
        why = f"the rule {denial.rule}" if denial.rule else "the rules"
        said = f"{why} denied {denial.operation} on {denial.path}"
        text.warn(f"refused {denial.path}: {denial.reason}" if denial.reason else said)
    if result.exit_code is not None:
        return result.exit_code
    typer.echo(f"sandgate: the command {ENDINGS[result.ending]}", err=True)
    return _STATUSES.get(result.ending, arguments.OWN_FAILURE)
