"""The `sandgate` command, also installed as `kubectl-sandgate`. Each subcommand has a module of its own."""

import sys
from typing import Annotated

import typer

from sandgate_cli import options
from sandgate_cli.commands import (
    access,
    audit,
    check,
    console,
    doctor,
    drive,
    egress,
    mcp,
    mount,
    restriction,
    rules,
    secret,
    selftest,
    ssh,
    top,
)
from sandgate_cli.commands.rules import explain
from sandgate_cli.commands.sandbox import (
    arguments,
    cp,
    create,
    delete,
    diff,
    exec,
    expiry,
    fork,
    kill,
    logs,
    mark,
    marks,
    open,
    pause,
    ps,
    restore,
    resume,
    run,
    snapshot,
    status,
    undo,
    upgrade,
)

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command("create")(options.shared(create.command))
for name, entering in (("run", run.command), ("exec", exec.command), ("ssh", ssh.command)):
    app.command(name, cls=arguments.CommandParser)(
        options.shared(entering, failure_status=arguments.OWN_FAILURE)
    )
for module in (
    ps,
    logs,
    kill,
    cp,
    diff,
    mark,
    marks,
    undo,
    status,
    pause,
    resume,
    snapshot,
    restore,
    fork,
    upgrade,
    expiry,
    delete,
    top,
    mcp,
):
    app.command(module.__name__.rpartition(".")[2], cls=options.Remembering)(options.shared(module.command))
app.command("open", cls=options.Remembering)(options.shared(open.command))
app.command("ssh-config")(options.shared(ssh.print_config))
app.command("ssh-proxy", hidden=True)(options.shared(ssh.proxy))
app.command("console")(options.shared(console.command))
app.command("audit")(audit.command)
app.command("explain", cls=options.Remembering)(options.shared(explain.command))
app.command("check")(options.shared(check.command))
app.command("doctor")(options.shared(doctor.command))
app.command("selftest")(options.shared(selftest.command))
app.command("mount")(mount.command)
app.add_typer(rules.acl, name="acl")
for group in (access, drive, egress, restriction, secret):
    app.add_typer(group.app, name=group.__name__.rpartition(".")[2])


def _print_version(wanted: bool) -> None:
    if wanted:
        import importlib.metadata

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
    # Typer builds the parser of every command before it runs one, which takes a tenth of a `check`.
    if named := [each for each in app.registered_commands if [each.name] == sys.argv[1:2]]:
        app.registered_commands, app.registered_groups = named, []
    app()
