"""`sandgate drive merge`."""

import enum
from typing import Annotated

import typer

from sandgate import MergeConflict
from sandgate.client._objects.kinds import DRIVES
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.commands import choosing
from sandgate_cli.commands.drive import arguments
from sandgate_cli.output import changes, documents, text
from sandgate_cli.output.progress import Progress


class Side(enum.Enum):
    FROM = "from"
    INTO = "into"


def command(
    cluster: Cluster,
    source: Annotated[str, typer.Argument(metavar="FROM", autocompletion=options.names_of(DRIVES))],
    target: Annotated[str, typer.Argument(metavar="INTO", autocompletion=options.names_of(DRIVES))],
    prefer: Annotated[
        Side | None, typer.Option(help="Which side wins where both have changed a path.")
    ] = None,
    only: choosing.Only = None,
    exclude: choosing.Exclude = None,
    paths: choosing.Paths = None,
    expect: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Merge only if the changes are those of this `drive diff FROM`."),
    ] = None,
    dry_run: choosing.DryRun = False,
    labels: arguments.Labels = None,
) -> None:
    """Bring what a draft or a fork has changed into a Drive, in one commit. INTO is snapshotted first.

    If both have changed a path, nothing is merged and all such paths are listed.
    """
    drive = cluster.drives.get(target).with_labels(arguments.as_mapping(labels))
    try:
        with Progress("Merging"):
            done = drive.merge(
                source,
                prefer=prefer.value if prefer else None,
                only=only or None,
                exclude=exclude,
                paths=paths or None,
                expect=expect,
                dry_run=dry_run,
            )
    except MergeConflict as error:
        listed = "\n".join(f"conflict  {text.plain(each)}" for each in error.paths)
        documents.report(cluster.options, {"conflicts": error.paths}, listed)
        raise
    what = changes.summary(done.changes) or (
        text.count(done.count, "change") if done.count else "nothing to change"
    )
    lines = [f"drive/{source} {'would be ' if dry_run else ''}merged into {target}: {what}"]
    lines += changes.listed(done.changes, everything=dry_run)
    if done.snapshot:
        lines.append(f"The state before is drivesnapshot/{done.snapshot}")
    data = vars(done) | {"changes": list(map(changes.document, done.changes))}
    documents.report(cluster.options, data, "\n".join(lines))
