"""Finding the source of a fork or a snapshot, and the copies that a source has to wait for."""

from collections.abc import Iterable
from typing import Any

from sandgate import references, stamps
from sandgate.models.base import Json
from sandgate.reasons import Blocked, Reason
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Table, key_of
from sandgate_operator.runtime.context import Context

# By the kind of a source: the field that names it, and the kinds that can copy it.
_COPIES = {
    "Sandbox": ("sandbox", ("Sandbox", "SandboxSnapshot")),
    "SandboxSnapshot": ("snapshot", ("Sandbox",)),
    "Drive": ("drive", ("Drive", "DriveSnapshot", "DriveMerge")),
    "DriveSnapshot": ("snapshot", ("Drive",)),
}


class JustBound(Exception):
    """The object was given its source's UID. That write has queued its next reconcile."""


async def require_bound(context: Context, item: Json) -> None:
    """Raise unless the cached object with the name of this one's source, if there is any, is that source."""
    reference = references.source_of(item)
    origin = stamps.read(item["metadata"].get("annotations", {}), stamps.ORIGIN, stamps.Origin)
    if reference is None or origin is None:
        return
    table, key = _table(context, reference.kind), (item["metadata"]["namespace"], reference.name)
    source = table.items.get(key)
    if origin.source_uid == (source and source["metadata"]["uid"]):
        return
    # The cache may lag, and neither binding nor giving up can be undone.
    if source := await context.api.find(table.kind, *key):
        table.put(source)
    references.require_same(origin, reference, source)
    if source is None:
        raise Blocked(Reason.SOURCE_NOT_FOUND, f"{reference} does not exist.")
    if origin.source_uid is None:
        stamp = references.bound_to(origin, source).encode()
        change = {"op": "add", "path": api.pointer("annotations", stamps.ORIGIN), "value": stamp}
        own = _table(context, item["kind"])
        own.put(await context.api.patch(own.kind, item, [change]))
        raise JustBound


async def waiting_for(context: Context, source: Json, *, before_restore: bool = False) -> list[Json]:
    """The forks, snapshots and restores that need this object as it is. Ask before discarding its content.

    With `before_restore`, only those count that were asked for before its present `spec.restore`.
    """
    (namespace, name), (field, kinds) = key_of(source), _COPIES[source["kind"]]
    tables = [_table(context, kind) for kind in kinds]

    def cached() -> Iterable[Json]:
        for item in (
            table.items[key] for table in tables for key in table.tagged(namespace, f"{field}/{name}")
        ):
            if references.waits_for(item, source):
                if not before_restore or references.precedes_restore(item, source):
                    yield item
            elif field == "snapshot" and references.waits_to_restore(item, source):
                yield item

    if not any(cached()):
        # One that was made a moment ago may not be in the cache yet.
        await context.catch_up.fetch_missing(tables, namespace)
    return list(cached())


def _table(context: Context, kind: str) -> Table[Any]:
    return context.cache.tables[api.OURS[kind]]
