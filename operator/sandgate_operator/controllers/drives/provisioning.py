"""Giving a Drive object its data: a new Drive, a fork, or what the store has under its name."""

import msgspec

from sandgate import claims, drafts, drive_lifecycle, permissions, stamps, storage
from sandgate.models.base import Json
from sandgate.models.drive import Drive, Source
from sandgate.models.snapshot import DriveSnapshot
from sandgate.reasons import Blocked, Reason
from sandgate_operator.authorization import creator_rights
from sandgate_operator.controllers import sources
from sandgate_operator.drive_access import writers
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context


async def ensure_stored(context: Context, item: Json, drive: Drive) -> storage.StoredDrive | None:
    """Create, fork or adopt the Drive in the store, and return what the store has.

    Returns None if an owner or permissions first had to be written to the spec, which starts another
    reconcile.
    """
    meta, spec, ask = drive.metadata, drive.spec, context.agents.ask_store
    key = meta.namespace, meta.name
    stored = await ask(storage.FindDrive(*key))
    if stored is None and drive.status.store is not None:
        raise Blocked(
            Reason.DATA_MISSING,
            f"The Drive was in {drive.status.store}, but {context.agents.store_name} has nothing of it. "
            "Copy the store's objects there, or go back to it; to start empty, create another Drive.",
        )
    stated = permissions.Record(uid=meta.uid, owner=spec.owner, permissions=claims.permissions_of(spec))
    fork = None
    if stored is None and spec.source is not None:
        await sources.require_bound(context, item)
        fork = await _fork_request(context, drive, spec.source)
        required = permissions.inherit(fork.record, stated, states_permissions=spec.permissions is not None)
    else:
        required = permissions.adopt(stored.record if stored else None, stated)
    if required.owner is None:
        required = msgspec.structs.replace(required, owner=creator_rights.origin_of(meta).creator)
    if required != stated or (spec.source is not None and spec.permissions is None):
        await _write_inherited_spec(context, item, stated, required, adopted=stored is not None)
        return None

    if fork is not None:
        if fork.drive is not None and fork.lineage is None:
            await writers.flush(context, (meta.namespace, fork.drive))
        await ask(msgspec.structs.replace(fork, record=required))
    elif stored is None or stored.record != required:
        adopting = stored is not None and stored.record.uid != meta.uid
        # No pod of this cluster can have mounted it yet, so the writer belongs to an earlier cluster.
        if stored and adopting and stored.holder and storage.is_sandbox(stored.holder):
            await ask(storage.Oust(*key, stored.holder))
        await ask(storage.KeepDrive(*key, required))
        if adopting:
            context.discover_snapshots(meta.namespace)
    else:
        return stored
    return await ask(storage.FindDrive(*key))


async def _write_inherited_spec(
    context: Context, item: Json, stated: permissions.Record, required: permissions.Record, *, adopted: bool
) -> None:
    spec = item["spec"] | {"owner": required.owner}
    if required.permissions != stated.permissions or ("source" in spec and "permissions" not in spec):
        spec["permissions"] = msgspec.to_builtins(required.permissions)
    if adopted and required.permissions and required.owner != stated.owner:
        # The object's creator does not own this data, and so had no right to ask for a restore.
        spec.pop("restore", None)
    context.cache.drives.put(await context.api.replace(api.DRIVES, item | {"spec": spec}))
    if adopted:
        message = f"The store has {required.owner}'s data under this name; its owner and permissions stand."
        context.events.post(item, Reason.ADOPTED, message)


async def _fork_request(context: Context, drive: Drive, source: Source) -> storage.Fork:
    """The request that would make the fork. It still has the source's owner and permissions."""
    namespace, name, ask = drive.metadata.namespace, drive.metadata.name, context.agents.ask_store
    fork = None
    if source.snapshot is not None:
        what = f"DriveSnapshot {source.snapshot}"
        known = context.cache.drive_snapshots.get((namespace, source.snapshot))
        if isinstance(known, DriveSnapshot) and drive_lifecycle.is_taken(known):
            snapshot = await ask(storage.FindSnapshot(namespace, source.snapshot))
            if snapshot is not None:
                fork = storage.Fork(namespace, name, record=snapshot.record, snapshot=source.snapshot)
    elif source.drive is not None:
        what = f"Drive {source.drive}"
        other = context.cache.drives.get((namespace, source.drive))
        if isinstance(other, Drive) and stamps.DRAFT in other.metadata.annotations:
            raise Blocked(Reason.INVALID_SPEC, f"spec.source.drive: {drafts.not_copied(source.drive)}.")
        if isinstance(other, Drive) and drive_lifecycle.is_stored(other):
            found = await ask(storage.FindDrive(namespace, source.drive))
            if found is not None:
                fork = storage.Fork(namespace, name, record=found.record, drive=source.drive)
    else:
        what = f"Deleted Drive {source.deleted}"
        leaving = context.cache.drives.items.get((namespace, source.deleted or ""), {})
        if source.deleted != name and "deletionTimestamp" in leaving.get("metadata", {}):
            # Or an earlier Drive of that name would come back in its place.
            raise Blocked(
                Reason.SOURCE_NOT_READY, f"Drive {source.deleted} is still on its way to the trash."
            )
        trash, index = (
            await ask(storage.FindDeleted(namespace, source.deleted or "")),
            (source.deletion or 1) - 1,
        )
        if index < len(trash):
            old = trash[index]
            fork = storage.Fork(namespace, name, record=old.record, drive=source.deleted, lineage=old.lineage)
    if fork is None:
        where = "is not in the trash, or has expired" if source.deleted else "does not exist, or is not ready"
        raise Blocked(Reason.SOURCE_NOT_FOUND, f"{what} {where}.")
    await creator_rights.require_may_copy(context, drive.metadata, what, fork.record)
    return fork
