"""`sandgate secret`: your private secrets, and the organisation's. Nobody can read one back."""

import enum
import sys
from typing import Annotated

import typer

from sandgate import Error, secrets
from sandgate.client._text import Json
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.output import documents, text

Name = Annotated[str, typer.Argument(metavar="NAME")]


class Scope(enum.StrEnum):
    SHARED = "shared"
    ADMIN_ONLY = "admin-only"
    EGRESS = "egress"


Org = Annotated[Scope | None, typer.Option("--org", help="As an admin, the organisation's of this kind.")]

app = options.group("Keep secrets that only your own Sandboxes get, or with --org the organisation's.")


@app.command("set")
@options.shared
def set_(
    cluster: Cluster,
    name: Name,
    from_file: Annotated[str | None, typer.Option(metavar="FILE", help="Take the value from a file.")] = None,
    org: Org = None,
) -> None:
    """Store a secret, exactly as standard input or a file has it. At a terminal, it is asked for."""
    # One byte more than the limit, so that a larger value is refused and never cut short.
    try:
        if from_file is not None:
            with open(from_file, "rb") as file:
                value = file.read(secrets.MAX_BYTES + 1)
        elif sys.stdin.isatty():
            value = typer.prompt("Value", hide_input=True, err=True).encode()
        else:
            value = sys.stdin.buffer.read(secrets.MAX_BYTES + 1)
    except OSError as error:
        raise Error(f"--from-file {from_file}: {error.strerror}") from error
    if not value:
        raise Error("the value is empty; pipe it in, or give --from-file")
    item = _request(cluster, "PUT", name, value=value, org=org)
    path = f"it is /run/sandbox/{secrets.DIRECTORY}/{'shared' if org else 'owner'}/{name}"
    use = "a template's `credential` can name it" if org is Scope.EGRESS else path
    documents.show(cluster, item, f"secret {name} set; {use}")


@app.command("list")
@options.shared
def list_(
    cluster: Cluster,
    org: Annotated[bool, typer.Option("--org", help="As an admin, the organisation's.")] = False,
) -> None:
    """List their names."""
    found = _request(cluster, "GET", org="any" if org else None)
    rows = [(each["metadata"]["name"], *([each["scope"]] if org else [])) for each in found["items"]]
    none = "The organisation has no secrets" if org else "You have no private secrets"
    documents.show(cluster, found, "\n".join(text.table(rows)) or f"{none} in {cluster.namespace}.")


@app.command()
@options.shared
def delete(cluster: Cluster, name: Name, org: Org = None) -> None:
    """Delete a secret, also from running Sandboxes."""
    documents.show(cluster, _request(cluster, "DELETE", name, org=org), f"secret {name} deleted")


def _request(
    cluster: Cluster, method: str, *name: str, value: bytes | None = None, org: str | None = None
) -> Json:
    from sandgate.client import _secrets

    return cluster.call(_secrets.request(cluster.objects, method, *name, value=value, org=org and str(org)))
