"""DriveSnapshots: taking them, deleting them, and making objects for those that only the store has."""

from sandgate import conditions, drafts, drive_lifecycle, moments, names, references, stamps, storage
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.snapshot import DriveSnapshot, SnapshotStatus
from sandgate.reasons import Blocked, Reason
from sandgate_operator.agents.link import AgentError
from sandgate_operator.authorization import creator_rights
from sandgate_operator.controllers import snapshot_expiry, sources
from sandgate_operator.drive_access import found_snapshots, writers
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime import reporting
from sandgate_operator.runtime.context import Context

_POLL_SECONDS = {Reason.STORE_UNAVAILABLE: 3, Reason.SOURCE_DENIED: 30, Reason.DATA_MISSING: 60}
_HELD_POLL_SECONDS = 1


async def reconcile(context: Context, key: Key) -> float | None:
    table = context.cache.drive_snapshots
    item, snapshot = table.items.get(key), table.get(key)
    if item is None or snapshot is None:
        return None
    status, blocked = reporting.status_of(item, SnapshotStatus), None
    left = await snapshot_expiry.enforce(context, item, snapshot)
    deleting = "deletionTimestamp" in item["metadata"]
    waiting = (
        await sources.waiting_for(context, item) if deleting and _can_be_copied(context, snapshot) else []
    )
    try:
        if deleting and not waiting:
            await context.agents.ask_store(storage.DeleteSnapshot(*key, item["metadata"]["uid"]))
            await reporting.remove_finalizer(context, table, item)
            return None
        if isinstance(snapshot, Blocked):
            raise Blocked(snapshot.reason, snapshot.message)
        stored = await _find_or_take(context, item, snapshot)
        before, status = status, _status_from(stored)
        if stored.uid != snapshot.metadata.uid and before.taken_at is None:
            # Write the status first. Admission must see that the snapshot is protected before deleting the
            # object can delete the data.
            raise Blocked(Reason.ADOPTED, "The store has this snapshot already.")
        await context.agents.ask_store(storage.KeepSnapshot(*key, snapshot.metadata.uid))
    except Blocked as error:
        blocked = error
    except AgentError as error:
        blocked = Blocked(Reason.STORE_UNAVAILABLE, f"Cannot reach the snapshot's data: {error}")
    if waiting:
        blocked = blocked or references.held_for(waiting)
    if blocked is None or not _only_unreachable(snapshot, blocked):
        await reporting.set_status(context, table, item, status, conditions.summary(blocked))
    if blocked is not None and blocked.reason == Reason.ADOPTED:
        return 0
    return _HELD_POLL_SECONDS if waiting else _POLL_SECONDS.get(blocked.reason, left) if blocked else left


def _can_be_copied(context: Context, snapshot: DriveSnapshot | Blocked) -> bool:
    """Whether it is taken, or is about to be."""
    if isinstance(snapshot, Blocked):
        return False
    ready = snapshot.status.condition("Ready")
    if ready and ready.reason != Reason.READY and not references.is_transient(ready.reason):
        return False
    drive = context.cache.drives.get((snapshot.metadata.namespace, snapshot.spec.drive))
    return snapshot.status.taken_at is not None or (
        isinstance(drive, Drive) and drive_lifecycle.has_data(drive)
    )


def _only_unreachable(snapshot: DriveSnapshot | Blocked, blocked: Blocked) -> bool:
    """A snapshot that was taken stays Ready through an outage, because nothing is wrong with it."""
    outage = blocked.reason in (Reason.STORE_UNAVAILABLE, Reason.AGENT_UNAVAILABLE)
    return outage and isinstance(snapshot, DriveSnapshot) and snapshot.is_("Ready")


async def _find_or_take(context: Context, item: Json, snapshot: DriveSnapshot) -> storage.StoredSnapshot:
    meta, name, ask = snapshot.metadata, snapshot.spec.drive, context.agents.ask_store
    stored = await ask(storage.FindSnapshot(meta.namespace, meta.name))
    if stored is None and snapshot.status.taken_at is None and names.FOUND_LABEL not in meta.labels:
        await sources.require_bound(context, item)
        drive = context.cache.drives.get((meta.namespace, name))
        if isinstance(drive, Drive) and stamps.DRAFT in drive.metadata.annotations:
            raise Blocked(Reason.INVALID_SPEC, f"spec.drive: {drafts.not_copied(name)}.")
        found = (
            await ask(storage.FindDrive(meta.namespace, name))
            if isinstance(drive, Drive) and drive_lifecycle.is_stored(drive)
            else None
        )
        if found is None:
            raise Blocked(Reason.DRIVE_NOT_FOUND, f"Drive {name} does not exist, or is not in the store yet.")
        await creator_rights.require_may_copy(context, meta, f"Drive {name}", found.record)
        await writers.flush(context, (meta.namespace, name))
        await ask(storage.TakeSnapshot(meta.namespace, meta.name, name, meta.uid))
        stored = await ask(storage.FindSnapshot(meta.namespace, meta.name))
    if stored is None:
        raise Blocked(
            Reason.DATA_MISSING,
            f"{context.agents.store_name} does not have this snapshot. "
            "Copy the objects of its store there, or go back to that.",
        )
    if stored.drive != name:
        message = f"The store has a snapshot of this name, of Drive {stored.drive}; choose another name."
        raise Blocked(Reason.INVALID_SPEC, message)
    return stored


def _status_from(stored: storage.StoredSnapshot) -> SnapshotStatus:
    return SnapshotStatus(
        taken_at=moments.text(stored.taken),
        used_bytes=stored.used_bytes,
        owner=stored.record.owner,
        protected=bool(stored.record.permissions),
    )


async def discover(context: Context, key: Key) -> float | None:
    """Create a DriveSnapshot for each of a namespace's snapshots that only the store has.

    Those are rescued snapshots, those taken before a restore or a merge, and those of a lost cluster.
    """
    namespace, table = key[0], context.cache.drive_snapshots
    known = {name for where, name in table.items if where == namespace}
    try:
        stored = await context.agents.ask_store(storage.ListSnapshots(namespace))
    except Blocked:
        return 5
    for name in stored.keys() - known:
        await found_snapshots.create(context, namespace, name, drive=stored[name])
    return None
