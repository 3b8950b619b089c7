"""`sandgate doctor`: what is wrong with an installation, and what to do about it."""

import collections
import dataclasses
from collections.abc import Iterator, Sequence

import typer

from sandgate_cli.cluster import Cluster
from sandgate_cli.commands.doctor.results import Result
from sandgate_cli.output import documents, text
from sandgate_cli.output.progress import Progress

_MOST_NODES = 3


def command(cluster: Cluster) -> None:
    """Check an installation: the operator, webhooks, agents, kernels and the store."""
    from sandgate_cli.commands.doctor import control, facts, hazards, nodes  # these load the models

    with Progress("Examining the installation"):
        found = facts.gather(cluster)
    results = [*control.examine(found), *nodes.examine(found), *hazards.examine(found)]
    failed = any(each.status == "fail" for each in results)
    data = {"failed": failed, "checks": [dataclasses.asdict(each) for each in results]}
    documents.report(cluster.options, data, "\n".join(_lines(results)))
    if failed:
        raise typer.Exit(1)


def _lines(results: Sequence[Result]) -> Iterator[str]:
    # Nodes of which the same is said share a row.
    alike: dict[Result, list[str]] = {}
    for each in results:
        alike.setdefault(dataclasses.replace(each, node=None), []).extend([each.node] if each.node else [])
    rows = [("CHECK", "RESULT", "DETAIL")]
    for each, names in alike.items():
        more = f" and {len(names) - _MOST_NODES} more" if len(names) > _MOST_NODES else ""
        where = f"{', '.join(names[:_MOST_NODES])}{more}: " if names else ""
        rows.append((each.check, each.status, where + each.message))
        rows += [("", "", f"-> {each.remedy}")] if each.remedy else []
    yield from text.table(rows)
    counts = collections.Counter(each.status for each in alike)
    warnings = text.count(counts["warn"], "warning")
    yield f"\n{counts['ok']} ok, {warnings}, {counts['fail']} failed, {counts['skipped']} skipped"
