"""Schedules the collection of garbage, which one agent then runs on the whole store."""

import logging
import time

from sandgate import quantities, storage
from sandgate.reasons import Blocked
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context

logger = logging.getLogger(__name__)

_CONFIG_MAP = "sandgate-collection"
_RETRY_SECONDS = 10


async def reconcile(context: Context, _: Key) -> float:
    """The time of the last run is kept in a ConfigMap, so that a restart neither repeats nor delays it."""
    values = context.settings
    every = quantities.to_seconds(values.store.collect_every)
    last_run = await context.api.find(api.CONFIG_MAPS, values.namespace, _CONFIG_MAP)
    due = float(last_run["data"]["finished"]) + every - time.time() if last_run else 0
    if due > 0:
        return min(due, every)
    try:
        done = await context.agents.ask_store(
            storage.Collect(quantities.to_seconds(values.store.keep_deleted))
        )
    except Blocked:
        return _RETRY_SECONDS
    for fault in done.faults:
        logger.error("Garbage was left in the store: %s", fault)
    data = {
        "version": "1",
        "finished": str(int(time.time())),
        "deletedPacks": str(done.packs),
        "deletedBytes": str(done.bytes),
        "faults": "\n".join(done.faults[:20]),
    }
    meta = {"namespace": values.namespace, "name": _CONFIG_MAP}
    await context.api.apply(
        api.CONFIG_MAPS, {"apiVersion": "v1", "kind": "ConfigMap", "metadata": meta, "data": data}
    )
    for namespace, _name in context.cache.drives.items:
        context.discover_snapshots(namespace)
    return every
