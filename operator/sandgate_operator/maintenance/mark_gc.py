"""Deleting the marks of Sandboxes that have gone. The store's GC then frees their data."""

from sandgate import quantities, storage
from sandgate.reasons import Blocked
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context

_RETRY_SECONDS = 10


async def reconcile(context: Context, _: Key) -> float:
    try:
        for namespace, stored in (await context.agents.ask_store(storage.ListMarks())).items():
            # The cache has nothing of a namespace that is not watched.
            if _unused(context, namespace, stored) and not context.settings.why_not_watched(namespace):
                await context.catch_up.fetch_missing([context.cache.sandboxes], namespace)
                for uid in _unused(context, namespace, stored):
                    await context.agents.ask_store(storage.DeleteMarks(namespace, uid))
    except Blocked:
        return _RETRY_SECONDS
    return quantities.to_seconds(context.settings.store.collect_every)


def _unused(context: Context, namespace: str, stored: list[str]) -> set[str]:
    table = context.cache.sandboxes
    return set(stored) - {table.items[key]["metadata"]["uid"] for key in table.tagged(namespace, "all")}
