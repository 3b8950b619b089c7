"""Waiting for the operator with a sign of progress, and printing what came of it."""

import json
from collections.abc import Callable, Collection

import typer
import yaml

from sandgate.reasons import STALLING, Reason
from sandgate_cli.cluster import Cluster, Failure, Json

# The operator would wait for these, as manifests come in any order. A person has made a mistake.
_MISTAKES = STALLING | {Reason.SOURCE_NOT_FOUND, Reason.SOURCE_DENIED, Reason.DRIVE_NOT_FOUND}


class Refused(Failure):
    def __init__(self, message: str, item: Json) -> None:
        super().__init__(message)
        self.item = item


def condition(item: Json, name: str = "Ready") -> Json:
    """The condition, if it describes the present spec."""
    conditions: list[Json] = item["status"].get("conditions", [])
    current = (each for each in conditions if each["observedGeneration"] == item["metadata"]["generation"])
    return next((each for each in current if each["type"] == name), {})


def wait(
    cluster: Cluster,
    plural: str,
    item: Json,
    *,
    doing: str,
    until: Callable[[Json], bool],
    mistakes: Collection[Reason] = _MISTAKES,
) -> Json:
    from rich.console import Console
    from rich.text import Text

    with Console(stderr=True).status(Text(doing)) as progress:
        for state in cluster.follow(plural, item):
            if until(state):
                break
            ready = condition(state)
            if ready.get("reason") in mistakes:
                raise Refused(ready["message"], state)
            progress.update(Text(f"{doing}. {plain(ready.get('message', ''))}"))
    return state


def create(cluster: Cluster, kind: str, plural: str, meta: Json, spec: Json, *, doing: str) -> Json:
    """If it turns out to be a mistake, the object is removed, so that it cannot take effect later."""
    item = cluster.create(kind, plural, meta, spec)
    try:
        return wait(
            cluster, plural, item, doing=doing, until=lambda state: condition(state).get("status") == "True"
        )
    except Refused as refusal:
        cluster.delete(plural, refusal.item)
        raise


def show(cluster: Cluster, item: Json, sentence: str) -> None:
    item["metadata"].pop("managedFields", None)
    if cluster.options.output == "json":
        typer.echo(json.dumps(item, indent=2))
    elif cluster.options.output == "yaml":
        typer.echo(yaml.safe_dump(item), nl=False)
    else:
        typer.echo(sentence)


def size(count: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.0f} {unit}" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1024
    return f"{count:.1f} TiB"


def plain(text: str) -> str:
    """Someone else's text, with nothing that a terminal would act on."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
