"""`sandgate drive create`."""

from typing import Annotated, Literal

import typer

from sandgate import quantities
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive import arguments
from sandgate_cli.commands.sandbox import fields
from sandgate_cli.output import documents
from sandgate_cli.output.progress import Progress


def _check_size(value: str | None) -> str | None:
    try:
        if value is not None:
            quantities.to_bytes(value)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from error
    return value


def command(
    cluster: Cluster,
    name: Annotated[str, typer.Argument(metavar="NAME")],
    quota: Annotated[
        str | None, typer.Option(metavar="SIZE", callback=_check_size, help="The most it may hold, as 20Gi.")
    ] = None,
    access_mode: Annotated[
        Literal["RWO", "ROX", "RWX"] | None, typer.Option(help="The default is RWO: one writer, any readers.")
    ] = None,
    durability: Annotated[
        Literal["Node", "Store"] | None, typer.Option(help="What fsync waits for. The default is Node.")
    ] = None,
    failover_after: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION", callback=fields.check_duration, help="How long its writer's node may be gone."
        ),
    ] = None,
    permit: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LABELS[:MODE[:PATH]]",
            help="A permission, as team=finance:read:/reports. May be repeated.",
        ),
    ] = None,
) -> None:
    """Make an empty Drive, and wait until it is ready."""
    permissions = [arguments.permission(each) for each in permit or ()] or None
    with Progress(f"Creating drive/{name}"):
        made = cluster.drives.create(
            name,
            quota=quota,
            access_mode=access_mode,
            durability=durability,
            failover_after=failover_after,
            permissions=permissions,
        )
    documents.show(cluster, made.document, f"drive/{name} is ready")
