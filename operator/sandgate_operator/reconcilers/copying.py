"""SandboxSnapshots, and the copy of a Sandbox that a snapshot or a fork starts from."""

from sandgate import access, checkpoints, claims, conditions, forks, moments, stamps
from sandgate.models.base import Json, Metadata
from sandgate.models.snapshot import SandboxSnapshot, SandboxSnapshotStatus
from sandgate.reasons import Blocked, Reason
from sandgate_operator import guards
from sandgate_operator.agents import checkpointing
from sandgate_operator.cluster import api
from sandgate_operator.cluster.cache import Key
from sandgate_operator.context import Context
from sandgate_operator.reconcilers import reporting, rights
from sandgate_operator.reconcilers.sandboxes import saving

_POLLED = {Reason.CHECKPOINT_FAILED: checkpointing.RETRY_SECONDS, Reason.SOURCE_DENIED: 30}


async def reconcile(context: Context, key: Key) -> float | None:
    table = context.cache.sandbox_snapshots
    item, snapshot = table.items.get(key), table.get(key)
    if item is None or snapshot is None:
        return None
    status, blocked = SandboxSnapshotStatus(), None
    try:
        if isinstance(snapshot, Blocked):
            raise Blocked(snapshot.reason, snapshot.message)
        copy = stamps.read(snapshot.metadata.annotations, stamps.COPY, stamps.Copy)
        if copy is None:
            copy = await of_sandbox(context, snapshot.metadata, snapshot.spec.sandbox)
            path = api.pointer("annotations", stamps.COPY)
            operations: list[Json] = [
                {"op": "test", "path": path, "value": None},
                {"op": "add", "path": path, "value": copy.encode()},
            ]
            table.put(item := await context.api.patch(table.kind, item, operations))
        status = SandboxSnapshotStatus(
            taken_at=moments.text(copy.checkpoint.taken),
            bytes=copy.checkpoint.bytes,
            template=copy.template,
            access=copy.guard.sharing.mode,
        )
    except Blocked as error:
        blocked = error
    await reporting.set_status(context, table, item, status, conditions.summary(blocked))
    return _POLLED.get(blocked.reason) if blocked else None


def in_snapshot(context: Context, namespace: str, name: str) -> stamps.Copy:
    snapshot = context.cache.sandbox_snapshots.get((namespace, name))
    if not isinstance(snapshot, SandboxSnapshot):
        raise Blocked(Reason.SOURCE_NOT_FOUND, f"SandboxSnapshot {name} does not exist.")
    copy = stamps.read(snapshot.metadata.annotations, stamps.COPY, stamps.Copy)
    if copy is None:
        raise Blocked(Reason.SOURCE_NOT_READY, f"SandboxSnapshot {name} has not been taken yet.")
    return copy


async def of_snapshot(context: Context, asker: Metadata, name: str) -> stamps.Copy:
    copy = in_snapshot(context, asker.namespace, name)
    source = context.cache.sandboxes.get((asker.namespace, copy.sandbox))
    await rights.require_entry(context, asker, copy.sandbox, guards.of_copy(copy, source))
    return copy


def source_named(context: Context, namespace: str, name: str) -> claims.Stamped:
    source = context.cache.sandboxes.get((namespace, name))
    if not isinstance(source, claims.Stamped) or source.sandbox.metadata.deletion_timestamp:
        raise Blocked(Reason.SOURCE_NOT_FOUND, f"Sandbox {name} does not exist, or is not valid.")
    return source


async def of_sandbox(context: Context, asker: Metadata, name: str) -> stamps.Copy:
    source = source_named(context, asker.namespace, name)
    await rights.require_entry(context, asker, name, [forks.guard_of(source)])
    copy = forks.copy_of(source, _present_state(context, source, purpose=asker.uid))
    # The door may have been narrower while the files were read.
    await rights.require_entry(context, asker, name, [copy.guard])
    return copy


def _present_state(context: Context, source: claims.Stamped, *, purpose: str) -> checkpoints.Checkpoint:
    sandbox, placement, placed = source.sandbox, source.placement, source.placement.pod
    meta, found = sandbox.metadata, None
    if source.wanted_restore or source.template is None or placement.held:
        pass
    elif placed is None and placement.checkpoint is not None:
        restricted = access.restrictions(sandbox, source.template)
        found = checkpoints.as_present(placement.checkpoint, access.sharing(sandbox), restricted)
    elif placed is not None and not placed.retiring and _has_started(context, placed):
        taken = context.checkpointing.take(
            context.fleet.require(placed.node),
            (meta.namespace, meta.name),
            placed.uid,
            purpose=purpose,
            meanwhile=Blocked(Reason.SOURCE_NOT_READY, f"Sandbox {meta.name} is being checkpointed."),
        )
        found = saving.completed(context, taken, placed)
    if found is None:
        raise Blocked(Reason.SOURCE_NOT_READY, f"Sandbox {meta.name} has to run, or be paused after running.")
    return found


def _has_started(context: Context, placed: stamps.PlacedPod) -> bool:
    report = context.fleet.require(placed.node).reports.get(placed.uid) if placed.node else None
    return report is not None and all(
        each.phase in ("Running", "Failed") and name in placed.images
        for name, each in report.workspaces.items()
    )
