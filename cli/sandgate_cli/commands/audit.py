"""`sandgate audit`."""

import contextlib
import datetime
import json
import math
from collections.abc import Iterable
from typing import Annotated

import typer
import yaml

from sandgate import audit, audit_query, quantities
from sandgate.client._text import Json
from sandgate_cli import options
from sandgate_cli.cluster import Cluster
from sandgate_cli.output.audit import Table


def _moment(given: str | None) -> str | None:
    """A duration is left to the cluster's clock. A time with no zone is local."""
    if given is None:
        return None
    with contextlib.suppress(ValueError):
        quantities.to_seconds(given)
        return given
    with contextlib.suppress(ValueError, OverflowError, OSError):
        return datetime.datetime.fromisoformat(given).astimezone(datetime.UTC).isoformat()
    raise typer.BadParameter(f"{given!r} is not a time; write 90s, 1h, 7d, 2026-03-02 or 2026-03-02T09:00")


def _path(given: str | None) -> str | None:
    try:
        if given is not None:
            audit_query.path_test(given)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from error
    return given


@options.shared
def command(
    cluster: Cluster,
    sandbox: Annotated[
        str | None,
        typer.Argument(
            metavar="SANDBOX",
            show_default=False,
            help="It may have been deleted. The default is all that you may read.",
            autocompletion=options.names_of("sandboxes"),
        ),
    ] = None,
    drive: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Show this Drive's own records instead.",
            autocompletion=options.names_of("drives"),
        ),
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Go on to show new records.")] = False,
    denied: Annotated[bool, typer.Option("--denied", help="Only denials.")] = False,
    path: Annotated[
        str | None,
        typer.Option(
            "--path", metavar="PATH", callback=_path, help="Only this path and beneath, or this glob."
        ),
    ] = None,
    operation: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="Only this operation. May be repeated.",
            autocompletion=lambda: list(audit.OPERATIONS),
        ),
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="TIME", callback=_moment, help="From this time, or as long ago as 1h."),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", callback=_moment, help="Before this time.")
    ] = None,
    tail: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Start with the last N records.")
    ] = None,
    summary: Annotated[
        bool, typer.Option("--summary", help="Condense them: commands, files changed, denials and hosts.")
    ] = False,
) -> None:
    """Show what was done, and what was denied, in your Sandboxes."""
    from sandgate.client import _audit

    if sandbox and drive:
        raise typer.BadParameter("give a SANDBOX or --drive, not both")
    if summary and follow:
        raise typer.BadParameter("a --summary has an end, so it cannot --follow")
    query = _audit.query(
        follow=follow, denied=denied, path=path, operation=operation, since=since, until=until, tail=tail
    )
    batches = _audit.batches(
        cluster.objects,
        drive or sandbox or audit.EVERY_SANDBOX,
        query,
        cluster.options.timeout or math.inf,
        plural="drives" if drive else "sandboxes",
    )
    if summary:
        _summarize(cluster, cluster.iterate(batches))
        return
    table, output = Table(names=not drive and sandbox in (None, audit.EVERY_SANDBOX)), cluster.options.output
    for records in filter(None, cluster.iterate(batches)):
        if output == "json":
            typer.echo("\n".join(json.dumps(each, separators=(",", ":")) for each in records))
        elif output == "yaml":
            typer.echo(yaml.safe_dump_all(records, explicit_start=True, sort_keys=False), nl=False)
        else:
            typer.echo(table.extend(records))
    if output is None and not table.widths:
        typer.echo("No records match.", err=True)


def _summarize(cluster: Cluster, batches: Iterable[list[Json]]) -> None:
    from sandgate.audit_summary import Summary
    from sandgate_cli.output import audit_summary, documents

    condensed = Summary()
    for record in (each for batch in batches for each in batch):
        condensed.add(record)
    documents.report(cluster.options, condensed.document(), "\n".join(audit_summary.lines(condensed)))
