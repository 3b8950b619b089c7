"""`sandgate egress`: the hosts that a Sandbox may reach."""

from typing import Annotated

import typer

from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import documents, egress
from sandgate_cli.output.progress import Progress
from sandgate_cli.output.rules import STATES

app = options.group("See and narrow the hosts that a Sandbox may reach.")


@app.command()
@options.shared
def show(cluster: Cluster, sandbox: SandboxName) -> None:
    """Show what each workspace may connect to."""
    _show(cluster, sandbox)


def _show(cluster: Cluster, sandbox: str) -> None:
    seen = cluster.sandboxes.get(sandbox).rules()
    lines = [*egress.lines(seen), *([STATES[seen.state]] if seen.state in STATES else [])]
    documents.report(cluster.options, egress.document(sandbox, seen), "\n".join(lines))


@app.command("set")
@options.shared
def set_(
    cluster: Cluster,
    sandbox: SandboxName,
    hosts: Annotated[list[str] | None, typer.Argument(metavar="HOST", show_default=False)] = None,
    none: Annotated[bool, typer.Option("--none", help="Keep no host.")] = False,
    clear: Annotated[bool, typer.Option("--clear", help="Keep all of the template's.")] = False,
    no_wait: Annotated[bool, typer.Option("--no-wait", help="Return before it is in force.")] = False,
) -> None:
    """Keep only these of the template's hosts, and wait until other connections have ended."""
    if [bool(hosts), none, clear].count(True) != 1:
        raise typer.BadParameter("name the hosts to keep, or else give --none or --clear")
    with Progress("Applying the rules"):
        cluster.sandboxes.get(sandbox).set_hosts(None if clear else hosts or [], wait=not no_wait)
    _show(cluster, sandbox)
