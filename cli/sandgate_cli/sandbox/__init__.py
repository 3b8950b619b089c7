"""A Sandbox's life, one module for each command."""

import typer

from sandgate_cli import options
from sandgate_cli.sandbox import create, execute, fork, pause, restore, resume, snapshot, status

app = typer.Typer(rich_markup_mode=None)
app.command("create")(options.shared(create.command))
app.command("exec", cls=execute.Parser)(options.shared(execute.command, failure_status=execute.OWN_FAILURE))
for module in (status, pause, resume, snapshot, restore, fork):
    app.command(module.__name__.rpartition(".")[2])(options.shared(module.command))
