"""kopf's registry, its memo, and the decorator that ties an event handler to the cache."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import kopf

from sandgate.models.base import Json
from sandgate_operator.admission.kopf_bridge import KopfBridge, KopfHandler
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context

# Our own registry has only our handlers. kopf's default one adds logins through other clients.
REGISTRY = kopf.OperatorRegistry()

# Takes the object before and after a change. `old` is None if it is new, and `new` if it was deleted.
ChangeHandler = Callable[[Context, Json | None, Json | None], None]

_change_handlers: dict[api.Kind, ChangeHandler] = {}


@dataclasses.dataclass(frozen=True)
class Memo:
    """What kopf passes to every handler. It copies this for each object, so the state is one level down."""

    context: Context
    bridge: KopfBridge


def cached(kind: api.Kind) -> Callable[[ChangeHandler], KopfHandler]:
    """Make a kopf event handler that updates the cache, which then calls the decorated function.

    So the function also runs for the operator's own writes, without waiting for the watch to repeat them.
    """

    def decorate(on_change: ChangeHandler) -> KopfHandler:
        async def handler(event: kopf.RawEvent, memo: Memo, **_: Any) -> None:
            context, item = memo.context, dict[str, Any](event["object"])
            context.events.capture_handler_context()
            if event["type"] == "DELETED":
                context.cache.tables[kind].drop(item)
            else:
                context.cache.tables[kind].put(item)
            context.initial_sync.note_delivered(item["metadata"]["uid"])

        _change_handlers[kind] = on_change
        # Not `functools.wraps`: kopf would see the plain function behind it, and run this in a thread.
        handler.__qualname__ = on_change.__qualname__
        return handler

    return decorate


def connect_to_cache(context: Context) -> None:
    for kind, table in context.cache.tables.items():
        table.on_change = functools.partial(_change_handlers[kind], context)
