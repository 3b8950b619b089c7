"""The `sandgate` command, also installed as `kubectl-sandgate`. Each subcommand has a module of its own."""

import importlib.metadata
from typing import Annotated

import typer

from sandgate_cli import (
    access,
    audit,
    check,
    doctor,
    drive,
    mount,
    options,
    restriction,
    rules,
    sandbox,
    secret,
    selftest,
)
from sandgate_cli.rules import explain

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.add_typer(sandbox.app)
app.command("audit")(audit.command)
app.command("explain", cls=options.Remembering)(options.shared(explain.command))
app.command("check")(options.shared(check.command))
app.command("doctor")(options.shared(doctor.command))
app.command("selftest")(options.shared(selftest.command))
app.command("mount")(mount.command)
app.add_typer(rules.acl, name="acl")
for group in (access, drive, restriction, secret):
    app.add_typer(group.app, name=group.__name__.rpartition(".")[2])


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"sandgate {importlib.metadata.version('sandgate')}")
        raise typer.Exit


@app.callback()
@options.shared
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
    all_namespaces: options.AllNamespaces = False,
) -> None:
    """Sandboxes on Kubernetes, with guarded Drives."""


def main() -> None:
    app()
