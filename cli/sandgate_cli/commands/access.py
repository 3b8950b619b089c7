"""`sandgate access`: who may enter a Sandbox. A change returns once it is in force."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated

import typer

from sandgate import Error
from sandgate.client._text import Json
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.sandbox.arguments import SandboxName
from sandgate_cli.output import access, documents, text
from sandgate_cli.output.progress import Progress

if TYPE_CHECKING:
    from sandgate import Sandbox

app = options.group("See and change who may enter a Sandbox.")


@app.command()
@options.shared
def show(cluster: Cluster, sandbox: SandboxName) -> None:
    """Say who may enter, and which private secrets are inside."""
    _show(cluster, cluster.sandboxes.get(sandbox).document)


@app.command()
@options.shared
def shared(cluster: Cluster, sandbox: SandboxName) -> None:
    """Let every member in. Your private secrets go first."""
    _change(cluster, sandbox, lambda box: box.access("Shared"))


@app.command()
@options.shared
def private(cluster: Cluster, sandbox: SandboxName) -> None:
    """Let only yourself in, and bring all your private secrets."""
    _change(cluster, sandbox, lambda box: box.access("Private"))


@app.command()
@options.shared
def invite(
    cluster: Cluster,
    sandbox: SandboxName,
    users: Annotated[list[str] | None, typer.Argument(metavar="USER", show_default=False)] = None,
    group: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Invite a group.")] = None,
    secret: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Keep this private secret inside.")
    ] = None,
) -> None:
    """Make it Collaborated, and add to those invited."""
    if not (users or group or secret):
        raise Error("name a user, a --group or a --secret")
    _change(cluster, sandbox, lambda box: box.invite(*users or (), groups=group or (), secrets=secret or ()))


@app.command()
@options.shared
def confirm(cluster: Cluster, sandbox: SandboxName) -> None:
    """Bring back withheld private secrets, once you trust what others have done in the Sandbox."""
    _change(cluster, sandbox, lambda box: box.confirm_access(), doing="Bringing the secrets back")


def _change(
    cluster: Cluster, name: str, change: Callable[["Sandbox"], object], doing: str = "Changing access"
) -> None:
    box = cluster.sandboxes.get(name)
    with Progress(doing):
        change(box)
    _show(cluster, box.document)


def _show(cluster: Cluster, item: Json) -> None:
    rows = [(f"{name}:", value) for name, value in access.facts(item).items()]
    documents.show(cluster, item, "\n".join(text.table(rows, gap=1)))
