"""`sandgate drive`: each command writes an object that could be applied by hand, and waits for the result."""

import typer

from sandgate_cli import options
from sandgate_cli.drive import fork, restore, snapshot, undelete, verify

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
for module in (snapshot, fork, restore, undelete, verify):
    app.command(module.__name__.rpartition(".")[2])(options.shared(module.command))


@app.callback()
@options.shared
def _group() -> None:
    """Snapshot, fork, restore, undelete and verify Drives."""
