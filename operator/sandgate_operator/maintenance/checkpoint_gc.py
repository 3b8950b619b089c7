"""Deleting the checkpoints that nothing in the cluster refers to. The store's GC then frees their data."""

import time

from sandgate import claims, quantities, stamps, storage
from sandgate.reasons import Blocked
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context

# This is longer than a reference can take to move from one object to another.
_GRACE_SECONDS = 60
_RETRY_SECONDS = 10


class CheckpointCollector:
    """Deletes a checkpoint once it has had no reference for a grace period."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._unreferenced_since: dict[Key, float] = {}

    async def reconcile(self, _: Key) -> float:
        every = quantities.to_seconds(self._context.settings.store.collect_every)
        grace = min(every, _GRACE_SECONDS)
        try:
            stored = await self._context.agents.ask_store(storage.ListCheckpoints())
            used, now = self._referenced_prefixes(), time.monotonic()
            self._unreferenced_since = {
                (namespace, each): self._unreferenced_since.get((namespace, each), now)
                for namespace, ids in stored.items()
                # Skip a namespace that is not watched, because the cache has none of its references.
                if not self._context.settings.why_not_watched(namespace)
                for each in ids
                if not each.startswith(used.get(namespace, ()))
            }
            for key in [key for key, since in self._unreferenced_since.items() if now - since >= grace]:
                await self._context.agents.ask_store(storage.DeleteCheckpoint(*key))
                del self._unreferenced_since[key]
        except Blocked:
            return _RETRY_SECONDS
        return grace if self._unreferenced_since else every

    def _referenced_prefixes(self) -> dict[str, tuple[str, ...]]:
        """The prefixes of the ids in use, by namespace. An unreadable object protects its whole namespace."""
        cache, used = self._context.cache, dict[str, list[str]]()
        for table, read in ((cache.sandboxes, self._of_sandbox), (cache.sandbox_snapshots, _of_snapshot)):
            for (namespace, _name), item in table.items.items():
                try:
                    found = read(item["metadata"].get("annotations", {}))
                except Blocked:
                    found = [""]
                used.setdefault(namespace, []).extend(found)
        return {namespace: tuple(ids) for namespace, ids in used.items()}

    def _of_sandbox(self, annotations: dict[str, str]) -> list[str]:
        placement = claims.placement_of(annotations)
        ids = [placement.checkpoint.id] if placement.checkpoint else []
        if placed := placement.pod:
            report = self._context.agents.report(placed.node, placed.uid)
            if report is None or report.saving:
                ids.append(placed.uid)
            elif report.checkpoint:
                ids.append(report.checkpoint.id)
        return ids


def _of_snapshot(annotations: dict[str, str]) -> list[str]:
    copy = stamps.read(annotations, stamps.COPY, stamps.Copy)
    return [copy.checkpoint.id] if copy else []
