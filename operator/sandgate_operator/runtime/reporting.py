"""Writing to our objects: their status, only when it has changed, and the removal of our finalizer."""

import time
from collections.abc import Sequence
from typing import Any, TypeVar

import pydantic

from sandgate import conditions, moments, names
from sandgate.models.base import Json, Status
from sandgate.reasons import Reason
from sandgate_operator.kube.cache import Table
from sandgate_operator.runtime.context import Context

S = TypeVar("S", bound=Status)


def status_of(item: Json, kind: type[S]) -> S:
    try:
        return kind.model_validate(item.get("status", {}))
    except pydantic.ValidationError:
        return kind()


async def set_status(
    context: Context, table: Table[Any], item: Json, status: Status, findings: Sequence[conditions.Finding]
) -> None:
    """Write the status, and post an Event if the reason of Ready has changed.

    `item` is the version that the findings describe. The write fails if the object has changed since.
    """
    old, generation = status_of(item, type(status)), item["metadata"]["generation"]
    merged = conditions.merge(old.conditions, findings, generation=generation, now=moments.text(time.time()))
    merged = conditions.for_deployers(merged, item["metadata"].get("labels", {}))
    new = status.model_copy(update={"observed_generation": generation, "conditions": merged})
    if new == old:
        return
    table.put(await context.api.replace(table.kind, item | {"status": new.to_json()}, "/status"))
    before, after = old.condition("Ready"), new.condition("Ready")
    if after is not None and (before is None or before.reason != after.reason):
        context.events.post(item, Reason(after.reason), after.message or f"The {item['kind']} is ready.")


async def remove_finalizer(context: Context, table: Table[Any], item: Json) -> None:
    finalizers = item["metadata"].get("finalizers", [])
    if names.FINALIZER in finalizers:
        path = f"/metadata/finalizers/{finalizers.index(names.FINALIZER)}"
        operations = [{"op": "test", "path": path, "value": names.FINALIZER}, {"op": "remove", "path": path}]
        table.put(await context.api.patch(table.kind, item, operations))
