"""The Sandbox that one reconcile works on, and the writes to its stamps."""

import msgspec

from sandgate import claims, stamps
from sandgate.models.base import Json
from sandgate.models.sandbox import Sandbox
from sandgate.reasons import Blocked
from sandgate_operator.cluster import api
from sandgate_operator.cluster.cache import Key
from sandgate_operator.context import Context


class Superseded(Exception):
    """The Sandbox changed under this reconcile. That change has queued the next one."""


class Subject:
    def __init__(self, context: Context, key: Key) -> None:
        self.context, self.key = context, key
        self.item: Json = context.cache.sandboxes.items[key]
        self._parsed = context.cache.sandboxes.get(key)

    @property
    def deleting(self) -> bool:
        return "deletionTimestamp" in self.item["metadata"]

    @property
    def placement(self) -> stamps.Placement:
        return claims.placement_of(self.item["metadata"].get("annotations", {}))

    @property
    def sandbox(self) -> Sandbox:
        return self.claim.sandbox

    @property
    def claim(self) -> claims.Stamped:
        if isinstance(self._parsed, Blocked):
            raise Blocked(self._parsed.reason, self._parsed.message)
        if self._parsed is None:
            raise Superseded
        return self._parsed

    async def stamp(self, key: str, value: stamps.Stamp) -> None:
        await self.annotate(key, value.encode())

    async def annotate(self, key: str, value: str, *, unless_changed: str | None = None) -> None:
        """A compare-and-swap on this one annotation, so that a user's edit does not get in its way."""
        paths = {
            each: "/metadata/annotations/" + each.replace("/", "~1") for each in (key, unless_changed or key)
        }
        operations = [
            *(
                {"op": "test", "path": path, "value": self.item["metadata"]["annotations"].get(each)}
                for each, path in paths.items()
            ),
            {"op": "add", "path": paths[key], "value": value},
        ]
        table, before = self.context.cache.sandboxes, self.item["metadata"]
        table.put(await self.context.api.patch(api.SANDBOXES, self.item, operations))
        after = table.items.get(self.key, {}).get("metadata", {})
        if any(after.get(field) != before[field] for field in ("uid", "generation")):
            raise Superseded
        self.item, self._parsed = table.items[self.key], table.get(self.key)

    async def amend_pod(self, pod: stamps.PlacedPod, **changes: str) -> stamps.PlacedPod:
        amended = msgspec.structs.replace(pod, **changes)
        await self.stamp(stamps.PLACEMENT, msgspec.structs.replace(self.placement, pod=amended))
        return amended
