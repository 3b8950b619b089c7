"""`sandgate secret`: your private secrets in one namespace. Nobody can read one back."""

import sys
from typing import Annotated

import typer

from sandgate import Error, secrets
from sandgate.client._text import Json
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.output import documents

Name = Annotated[str, typer.Argument(metavar="NAME")]

app = options.group("Keep secrets that only your own Sandboxes get.")


@app.command("set")
@options.shared
def set_(
    cluster: Cluster,
    name: Name,
    from_file: Annotated[str | None, typer.Option(metavar="FILE", help="Take the value from a file.")] = None,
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
    item = _request(cluster, "PUT", name, value=value)
    documents.show(cluster, item, f"secret {name} set; it is /run/sandbox/{secrets.DIRECTORY}/owner/{name}")


@app.command("list")
@options.shared
def list_(cluster: Cluster) -> None:
    """List their names."""
    found = _request(cluster, "GET")
    listed = "\n".join(each["metadata"]["name"] for each in found["items"])
    documents.show(cluster, found, listed or f"You have no private secrets in {cluster.namespace}.")


@app.command()
@options.shared
def delete(cluster: Cluster, name: Name) -> None:
    """Delete a secret, also from running Sandboxes."""
    documents.show(cluster, _request(cluster, "DELETE", name), f"secret {name} deleted")


def _request(cluster: Cluster, method: str, *name: str, value: bytes | None = None) -> Json:
    from sandgate.client import _secrets

    return cluster.call(_secrets.request(cluster.objects, method, *name, value=value))
