"""`sandgate drive permit`."""

from typing import Annotated

import typer

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.drive import arguments
from sandgate_cli.output import documents, text
from sandgate_cli.output.progress import Progress


def command(
    cluster: Cluster,
    drive: arguments.DriveName,
    permissions: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="LABELS[:MODE[:PATH]]...", help="As team=finance:read:/reports.", show_default=False
        ),
    ] = None,
    everyone: Annotated[
        bool, typer.Option("--everyone", help="Let any Sandbox of the namespace mount it.")
    ] = False,
) -> None:
    """Replace a Drive's permissions. They apply to new mounts."""
    if everyone == bool(permissions):
        raise typer.BadParameter("give its permissions, as team=finance:read:/reports, or else --everyone")
    wanted, found = [arguments.permission(each) for each in permissions or ()], cluster.drives.get(drive)
    with Progress("Storing the permissions"):
        found.set_permissions(wanted)
    now = f"has {text.count(len(wanted), 'permission')}" if wanted else "is open to every Sandbox"
    documents.show(cluster, found.document, f"drive/{drive} {now}")
