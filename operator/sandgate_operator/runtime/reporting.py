"""Writing status and events, only when something changed."""

import logging
import time
from collections.abc import Sequence
from typing import Any, TypeVar

import pydantic

from sandgate import conditions, moments, names
from sandgate.models.base import Json, Status
from sandgate.reasons import Reason
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Table, key_of
from sandgate_operator.runtime.context import Context

logger = logging.getLogger(__name__)

S = TypeVar("S", bound=Status)

_ROUTINE = {
    Reason.READY,
    Reason.DRIVE_NOT_READY,
    Reason.AWAITING_TURN,
    Reason.POD_PENDING,
    Reason.STARTING,
    Reason.DELETING,
    Reason.ADOPTED,
    Reason.PAUSING,
    Reason.PAUSED,
    Reason.RESTORING,
    Reason.EXPIRED,
    Reason.SOURCE_NOT_READY,
}


def status_of(item: Json, kind: type[S]) -> S:
    try:
        return kind.model_validate(item.get("status", {}))
    except pydantic.ValidationError:
        return kind()


async def set_status(
    context: Context, table: Table[Any], item: Json, status: Status, findings: Sequence[conditions.Finding]
) -> None:
    """`item` is the version that the findings describe; if it has been replaced since, this fails."""
    old, generation = status_of(item, type(status)), item["metadata"]["generation"]
    merged = conditions.merge(old.conditions, findings, generation=generation, now=moments.text(time.time()))
    new = status.model_copy(update={"observed_generation": generation, "conditions": merged})
    if new == old:
        return
    table.put(await context.api.replace(table.kind, item | {"status": new.to_json()}, "/status"))
    before, after = old.condition("Ready"), new.condition("Ready")
    if after is not None and (before is None or before.reason != after.reason):
        await announce(context, item, Reason(after.reason), after.message or f"The {item['kind']} is ready.")


async def announce(context: Context, item: Json, reason: Reason, message: str) -> None:
    meta = item["metadata"]
    subject = {key: meta[key] for key in ("namespace", "name", "uid")}
    event = {
        "metadata": {"namespace": meta["namespace"], "generateName": f"{meta['name'][:200].rstrip('.-')}-"},
        "involvedObject": subject | {"apiVersion": names.API_VERSION, "kind": item["kind"]},
        "type": "Normal" if reason in _ROUTINE else "Warning",
        "reason": reason.value,
        "message": message[:1000],
        "source": {"component": "sandgate"},
        "firstTimestamp": moments.text(time.time()),
        "lastTimestamp": moments.text(time.time()),
        "count": 1,
    }
    try:
        await context.api.create(api.EVENTS, event)
    except api.ApiError as error:
        # A namespace that is being deleted takes no events, and status has said it already.
        logger.debug("No event for %s/%s: %s", *key_of(item), error)


async def let_go(context: Context, table: Table[Any], item: Json) -> None:
    finalizers = item["metadata"].get("finalizers", [])
    if names.FINALIZER in finalizers:
        path = f"/metadata/finalizers/{finalizers.index(names.FINALIZER)}"
        operations = [{"op": "test", "path": path, "value": names.FINALIZER}, {"op": "remove", "path": path}]
        table.put(await context.api.patch(table.kind, item, operations))
