"""Diffs, marks, undos and merges, for people and for `git apply`."""

import collections
import dataclasses
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

import typer

from sandgate.client._text import Json
from sandgate_cli.cluster import Cluster
from sandgate_cli.output import stdout, text

if TYPE_CHECKING:
    from sandgate import Diff, FileChange, FileDiff, Mark

_SHOWN = 10
_COLOURS: dict[str, Json] = {
    "diff --git ": {"bold": True},
    "+": {"fg": "green"},
    "-": {"fg": "red"},
    "@@": {"fg": "cyan"},
    "#": {"fg": "yellow"},
}


def show_diff(cluster: Cluster, diff: "Diff", *, stat: bool) -> None:
    since = diff.since.isoformat(timespec="seconds") if diff.since else None
    if cluster.options.output:
        files = [_with_content(each, patch=not stat) for each in diff.changes]
        stdout.result(cluster, {"id": diff.id, "since": since, "root": diff.root, "changes": files}, "")
    elif not diff.changes:
        typer.echo("Nothing has changed." if diff.since else "There is no difference.", err=True)
    elif stat:
        stdout.lines([*_table(diff.changes), *([f"ID: {diff.id}"] if diff.id else [])])
    else:
        heading = f"# ID: {diff.id}" if diff.id else f"# Changes in {text.plain(diff.root)} since {since}"
        _write_patch(f"{heading}\n".encode())
        for each in diff.changes:
            _write_patch(each.patch)


def summary(changes: Sequence["FileChange"]) -> str:
    counts = collections.Counter(each.kind for each in changes)
    return ", ".join(
        f"{counts[kind]:,} {kind}" for kind in ("added", "modified", "renamed", "deleted") if counts[kind]
    )


def listed(changes: Sequence["FileChange"], *, everything: bool = False) -> list[str]:
    shown = changes if everything else changes[:_SHOWN]
    more = [f"  and {len(changes) - len(shown):,} more"] if len(shown) < len(changes) else []
    return [*(f"  {line}" for line in text.table([(each.kind, _name(each)) for each in shown], gap=2)), *more]


def after_run(sandbox: str, mark: "Mark", changes: Sequence["FileChange"] | None) -> str:
    if changes == []:
        return f"sandgate: nothing has changed since mark {mark.id}"
    lines = [
        f"sandgate: {summary(changes) if changes else 'there are changes'} since mark {mark.id}",
        *listed(changes or ()),
    ]
    return "\n".join(
        [
            *lines,
            f"To see them: sandgate diff {sandbox} --since {mark.id}",
            f"To undo them: sandgate undo {sandbox} {mark.id}",
        ]
    )


def mark_document(mark: "Mark") -> Json:
    return dataclasses.asdict(mark) | {"time": mark.time.isoformat(), "mounts": list(mark.mounts)}


def document(change: "FileChange") -> Json:
    return {"path": change.path, "kind": change.kind, "type": change.type} | (
        {"oldPath": change.old_path} if change.old_path else {}
    )


def _with_content(change: "FileDiff", *, patch: bool) -> Json:
    added, removed = change.lines
    fields = document(change) | {"linesAdded": added, "linesRemoved": removed, "remarks": change.remarks}
    return fields | ({"patch": change.patch.decode(errors="surrogateescape")} if patch else {})


def _name(change: "FileChange") -> str:
    path = change.path + ("/" if change.type == "directory" and change.path != "/" else "")
    return f"{change.old_path} -> {path}" if change.old_path else path


def _table(changes: Sequence["FileDiff"]) -> list[str]:
    rows, added, removed = [], 0, 0
    for each in changes:
        plus, minus = each.lines
        added, removed = added + plus, removed + minus
        rows.append(
            (
                each.kind,
                _name(each),
                "; ".join([*([f"+{plus} -{minus}"] if plus or minus else []), *each.remarks]),
            )
        )
    return [*text.table(rows, gap=2), f"{summary(changes)}; {added:,} lines added, {removed:,} removed"]


def _write_patch(patch: bytes) -> None:
    """A terminal gets no control characters, with which a file could hide its lines from a reviewer."""
    if not sys.stdout.isatty():
        stdout.write(patch)
        return
    for line in patch.decode(errors="surrogateescape").split("\n")[:-1]:
        style: Json = next((each for start, each in _COLOURS.items() if line.startswith(start)), {})
        stdout.lines([typer.style("\t".join(map(text.plain, line.split("\t"))), **style)])
