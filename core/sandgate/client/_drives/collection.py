"""`client.drives`."""

import builtins
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict, Unpack

from sandgate.client._changes import results, routes, sides
from sandgate.client._changes.results import Diff
from sandgate.client._changes.routes import Globs
from sandgate.client._drives import drive
from sandgate.client._drives.drive import AsyncDrive
from sandgate.client._objects import handle
from sandgate.client._objects.handle import Named
from sandgate.client._objects.kinds import DRIVE_SNAPSHOTS, DRIVES
from sandgate.client._objects.namespace import Namespace, selector
from sandgate.client._objects.resource import Resource
from sandgate.client._text import Json
from sandgate.client.errors import Conflict


class DriveFields(TypedDict, total=False):
    """The fields of a Drive's spec, and its labels. None is the same as leaving one out."""

    access_mode: Literal["RWO", "ROX", "RWX"] | None
    quota: int | str | None
    durability: Literal["Node", "Store"] | None
    failover_after: str | None
    source: Mapping[str, str | int] | None
    restore: Mapping[str, str] | None
    permissions: Sequence[Mapping[str, Any]] | None
    owner: str | None
    labels: Mapping[str, str] | None


_SPEC_NAMES = {"access_mode": "accessMode", "failover_after": "failoverAfter"}
_FIXED = "source", "owner"


class AsyncDrives:
    """The Drives of the client's namespace."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace

    async def create(self, name: str, **fields: Unpack[DriveFields]) -> AsyncDrive:
        """Make a Drive, and wait until it is Ready."""
        spec = _spec(fields)
        for key, plural in (("drive", DRIVES), ("snapshot", DRIVE_SNAPSHOTS)):
            if key in spec.get("source", {}):
                await self._namespace.get(plural, spec["source"][key])
        meta = {"name": name, "labels": dict(fields.get("labels") or {})}
        return AsyncDrive(await drive.create(self._namespace, DRIVES, meta, spec))

    async def get(self, name: str) -> AsyncDrive:
        return AsyncDrive(Resource(self._namespace, DRIVES, await self._namespace.get(DRIVES, name)))

    async def get_or_create(self, name: str, **fields: Unpack[DriveFields]) -> AsyncDrive:
        """As `create`. One that exists must have that source and owner, and gets the other fields."""
        spec = _spec(fields)
        while True:
            if (item := await self._namespace.find(DRIVES, name)) is None:
                try:
                    return await self.create(name, **fields)
                except Conflict as error:
                    if error.reason != "AlreadyExists":
                        raise
                    continue
            found = Resource(self._namespace, DRIVES, item)
            if "deletionTimestamp" not in item["metadata"]:
                break
            await found.wait_until_gone()
        changes = {key: value for key, value in spec.items() if item["spec"].get(key) != value}
        if fixed := [key for key in _FIXED if key in changes]:
            raise Conflict(
                f"drive/{name} has another {fixed[0]}, {item['spec'].get(fixed[0])}; use another name",
                code=409,
                reason="FixedFieldsDiffer",
            )
        labels = dict(fields.get("labels") or {})
        if changes or not labels.items() <= item["metadata"].get("labels", {}).items():
            await found.patch({"metadata": {"labels": labels}, "spec": changes})
        await found.wait()
        return AsyncDrive(found)

    async def list(
        self, *, labels: Mapping[str, str] | None = None, all_namespaces: bool = False
    ) -> builtins.list[AsyncDrive]:
        """All of them, or those that have all these labels."""
        found = await self._namespace.list(DRIVES, labels=labels, everywhere=all_namespaces)
        return [AsyncDrive(Resource(self._namespace, DRIVES, each)) for each in found["items"]]

    async def diff(
        self,
        old: str | Named,
        new: str | Named | None = None,
        *,
        only: Globs | None = None,
        exclude: Globs | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> Diff:
        """From one Drive or snapshot to another. Write `snapshot/NAME` if a Drive has that name too.

        With one name: what a draft or a fork has changed, or what a snapshot's Drive has since.
        """
        chosen = routes.selection(only, exclude)
        found, since = await sides.resolve(self._namespace, old, new, selector(labels))
        return results.diff(*await found.diff("diff", since, chosen, contents=True))

    async def undelete(self, deleted: str, name: str | None = None, *, deletion: int = 1) -> AsyncDrive:
        """Bring a deleted Drive back, under its old name or a new one. `deletion` 1 is the latest."""
        if await self._namespace.find(DRIVES, name := name or deleted):
            raise Conflict(
                f"there is a Drive {name} already; give a new name: sandgate drive undelete {deleted} NAME",
                code=409,
                reason="AlreadyExists",
            )
        return await self.create(name, source={"deleted": deleted, "deletion": deletion})


def _spec(fields: DriveFields) -> Json:
    handle.require_known(fields, DriveFields.__annotations__)
    stated = {key: value for key, value in fields.items() if value is not None and key != "labels"}
    return {_SPEC_NAMES.get(key, key): handle.as_json(value) for key, value in stated.items()}
