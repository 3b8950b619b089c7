"""Showing on an object that its reconcile keeps failing, so that its old status does not say all is well."""

import contextlib
import time
from typing import Any

from sandgate import conditions, moments
from sandgate.models.base import Status
from sandgate.reasons import Blocked, Reason
from sandgate_operator.agents.link import AgentError
from sandgate_operator.kube.api import ApiError
from sandgate_operator.kube.cache import Key, Table
from sandgate_operator.runtime import reporting
from sandgate_operator.runtime.context import Context
from sandgate_operator.runtime.queue import Reconcile

# A request that fails may work the next time, so that is shown only once it has lasted this long.
_PATIENCE_SECONDS = 5
# Each write starts another reconcile, which must not become a tight loop.
_SECONDS_BETWEEN_WRITES = 15


def shown_as_condition(context: Context, table: Table[Any], reconcile: Reconcile) -> Reconcile:
    next_write: dict[Key, float] = {}

    async def guarded(key: Key) -> float | None:
        try:
            again = await reconcile(key)
        except Exception as error:
            expected, now = isinstance(error, ApiError | AgentError), time.monotonic()
            lost_a_race = isinstance(error, ApiError) and error.lost_a_race
            if not lost_a_race and now >= next_write.setdefault(key, now + _PATIENCE_SECONDS * expected):
                next_write[key] = now + _SECONDS_BETWEEN_WRITES
                # The queue logs the first error, and tries again.
                with contextlib.suppress(ApiError):
                    await _show(context, table, key, str(error) if expected else repr(error))
            raise
        next_write.pop(key, None)
        return again

    return guarded


async def _show(context: Context, table: Table[Any], key: Key, what: str) -> None:
    """The rest of the status stays, since a Drive's has its writer."""
    if (item := table.items.get(key)) is None:
        return
    message = f"The operator cannot go on with it, and keeps trying: {what}"
    old, generation = reporting.status_of(item, Status).conditions, item["metadata"]["generation"]
    findings = conditions.summary(Blocked(Reason.RECONCILE_FAILED, message))
    new = conditions.merge(old, findings, generation=generation, now=moments.text(time.time()))
    merged = list(({each.type: each for each in (*old, *new)}).values())
    if merged != old:
        changes = {"observedGeneration": generation, "conditions": [each.to_json() for each in merged]}
        status = item.get("status", {}) | changes
        table.put(await context.api.replace(table.kind, item | {"status": status}, "/status"))
        context.events.post(item, Reason.RECONCILE_FAILED, message)
