"""The Sandbox that one reconcile works on, and the writes to its stamps."""

import dataclasses
from collections.abc import Mapping

import msgspec

from sandgate import access, claims, entry, stamps
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.sandbox import Sandbox
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context


class Superseded(Exception):
    """The Sandbox changed during this reconcile. That change has queued the next one."""


class SandboxHandle:
    """One reconcile's view of its Sandbox, which each write through it brings up to date.

    A stamp is an annotation that only Sandgate writes. The placement is the stamp that names the Sandbox's
    pod, its grants and its last checkpoint.
    """

    def __init__(self, context: Context, key: Key) -> None:
        self.context, self.key = context, key
        self.item: Json = context.cache.sandboxes.items[key]
        self._parsed = context.cache.sandboxes.get(key)
        self._staged: dict[str, str] = {}
        # The forks and snapshots for which a Sandbox that has been deleted is kept as it is.
        self.kept_for: list[Json] = []

    @property
    def deleting(self) -> bool:
        return "deletionTimestamp" in self.item["metadata"] and not self.kept_for

    @property
    def annotations(self) -> dict[str, str]:
        """With those that the next write will store."""
        return {**self.item["metadata"].get("annotations", {}), **self._staged}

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

    @property
    def access_state(self) -> tuple[entry.Sharing, dict[str, bool]]:
        """Who may enter, and which workspaces are restricted."""
        template = self.claim.template
        return access.sharing(self.sandbox), access.restrictions(self.sandbox, template) if template else {}

    def writable_drives(self, pod: stamps.PlacedPod, *, or_drafted: bool = False) -> list[Drive]:
        drives = self.context.cache.drives_named_by(self.item)
        found = (
            drives.get(each.name)
            for each in pod.drives.values()
            if each.grant.writable or (or_drafted and each.draft)
        )
        return [each for each in found if isinstance(each, Drive)]

    def stage_template(self, template: TemplateSpec) -> None:
        """Set the template's copy. It is stored with the next write, which saves a new Sandbox a request."""
        self._parsed = dataclasses.replace(self.claim, template=template)
        self._staged[stamps.TEMPLATE] = stamps.TemplateCopy.of(template).encode()

    async def update_placement(
        self, annotations: Mapping[str, str] | None = None, /, **changes: object
    ) -> None:
        """Change the placement stamp, and these annotations with it."""
        before = self.placement
        after = msgspec.structs.replace(before, **changes)
        await self.annotate(
            {**(annotations or {}), **({stamps.PLACEMENT: after.encode()} if after != before else {})}
        )

    async def annotate(self, values: Mapping[str, str], *, unless_changed: str | None = None) -> None:
        """A compare-and-swap on these annotations alone, so that a user's other edits do not make it fail."""
        values = {**self._staged, **values}
        if not values:
            return
        present = self.item["metadata"]["annotations"]
        operations = [
            *(
                {"op": "test", "path": api.pointer("annotations", key), "value": present.get(key)}
                for key in (*values, *([unless_changed] if unless_changed else ()))
            ),
            *(
                {"op": "add", "path": api.pointer("annotations", key), "value": value}
                for key, value in values.items()
            ),
        ]
        table, before = self.context.cache.sandboxes, self.item["metadata"]
        table.put(await self.context.api.patch(api.SANDBOXES, self.item, operations))
        self._staged = {}
        after = table.items.get(self.key, {}).get("metadata", {})
        if any(after.get(field) != before[field] for field in ("uid", "generation")):
            raise Superseded
        self.item, self._parsed = table.items[self.key], table.get(self.key)

    async def update_pod(self, pod: stamps.PlacedPod, **changes: object) -> stamps.PlacedPod:
        amended = msgspec.structs.replace(pod, **changes)
        await self.update_placement(pod=amended)
        return amended
