"""Waiting for the operator with a sign of progress, and printing what came of it."""

import json
from collections.abc import Callable, Collection

import typer
import yaml

from sandgate.reasons import STALLING, Reason
from sandgate_cli import progress, text
from sandgate_cli.cluster import Cluster, Json, Options
from sandgate_cli.failure import Failure, Rejected

# The operator would wait for these, as manifests come in any order. A person has made a mistake.
MISTAKES = STALLING | {Reason.SOURCE_NOT_FOUND, Reason.SOURCE_DENIED, Reason.DRIVE_NOT_FOUND}


class Refused(Failure):
    def __init__(self, message: str, item: Json) -> None:
        super().__init__(message)
        self.item = item


def condition(item: Json, name: str = "Ready") -> Json:
    """The condition, if it describes the present spec."""
    conditions: list[Json] = item["status"].get("conditions", [])
    current = (each for each in conditions if each["observedGeneration"] == item["metadata"]["generation"])
    return next((each for each in current if each["type"] == name), {})


def reason(item: Json) -> str | None:
    return condition(item).get("reason")


def is_ready(item: Json) -> bool:
    return condition(item).get("status") == "True"


def wait(
    cluster: Cluster,
    plural: str,
    item: Json,
    *,
    doing: str,
    until: Callable[[Json], bool],
    mistakes: Collection[Reason] = MISTAKES,
) -> Json:
    with progress.Progress(doing) as shown:
        for state in cluster.follow(plural, item):
            if until(state):
                break
            ready = condition(state)
            if ready.get("reason") in mistakes:
                raise Refused(ready["message"], state)
            shown.update(ready.get("message", ""))
    return state


def create(
    cluster: Cluster,
    kind: str,
    plural: str,
    meta: Json,
    spec: Json,
    *,
    doing: str,
    until: Callable[[Json], bool] = is_ready,
    mistakes: Collection[Reason] = MISTAKES,
) -> Json:
    """If it turns out to be a mistake, the object is removed, so that it cannot take effect later."""
    item = cluster.create(kind, plural, meta, spec)
    while True:
        try:
            return wait(cluster, plural, item, doing=doing, until=until, mistakes=mistakes)
        except Refused as refusal:
            if _withdraw(cluster, plural, refusal.item):
                raise
            item = cluster.get(plural, item["metadata"]["name"])


def _withdraw(cluster: Cluster, plural: str, item: Json) -> bool:
    """False if it has changed since, perhaps for the better."""
    try:
        cluster.delete(plural, item)
    except Rejected as error:
        if error.code == 409:
            return False
        raise
    return True


def show(cluster: Cluster, item: Json, sentence: str) -> None:
    for each in item.get("items", [item]):
        each["metadata"].pop("managedFields", None)
    report(cluster.options, item, sentence)


def report(given: Options, data: Json, sentence: str) -> None:
    if given.output == "json":
        typer.echo(json.dumps(data, indent=2))
    elif given.output == "yaml":
        typer.echo(yaml.safe_dump(data), nl=False)
    elif sentence:
        typer.echo(text.plain_lines(sentence))
