"""Deleting the checkpoints that nothing in the cluster refers to. The collector then frees their data."""

import time

from sandgate import claims, quantities, stamps, storage
from sandgate.reasons import Blocked
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context

# Longer than a reference can be on its way from one object to another.
_DOUBT_SECONDS = 60
_RETRY_SECONDS = 10


class CheckpointCollector:
    def __init__(self, context: Context) -> None:
        self._context = context
        # Since when each checkpoint has had no reference.
        self._suspects: dict[Key, float] = {}

    async def reconcile(self, _: Key) -> float:
        every = quantities.to_seconds(self._context.settings.store.collect_every)
        doubt = min(every, _DOUBT_SECONDS)
        try:
            stored = await self._context.agents.ask_store(storage.ListCheckpoints())
            used, now = self._in_use(), time.monotonic()
            self._suspects = {
                (namespace, each): self._suspects.get((namespace, each), now)
                for namespace, ids in stored.items()
                # The cache knows nothing of what refers to those of a namespace that is not watched.
                if not self._context.settings.refusal_of(namespace)
                for each in ids
                if not each.startswith(used.get(namespace, ()))
            }
            for key in [key for key, since in self._suspects.items() if now - since >= doubt]:
                await self._context.agents.ask_store(storage.DeleteCheckpoint(*key))
                del self._suspects[key]
        except Blocked:
            return _RETRY_SECONDS
        return doubt if self._suspects else every

    def _in_use(self) -> dict[str, tuple[str, ...]]:
        """Beginnings of ids, by namespace. An object that cannot be read keeps all of its namespace's."""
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
