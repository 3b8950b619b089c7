"""A SandboxSnapshot's reconcile: it copies the Sandbox once, and keeps that copy in an annotation."""

from sandgate import conditions, moments, references, stamps
from sandgate.models.base import Json
from sandgate.models.snapshot import SandboxSnapshot, SandboxSnapshotStatus
from sandgate.reasons import Blocked, Reason
from sandgate_operator.agents import checkpoint_jobs
from sandgate_operator.controllers import snapshot_expiry, sources
from sandgate_operator.controllers.sandboxes import copies
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime import reporting
from sandgate_operator.runtime.context import Context

_POLL_SECONDS = {Reason.CHECKPOINT_FAILED: checkpoint_jobs.RETRY_SECONDS, Reason.SOURCE_DENIED: 30}
_HELD_POLL_SECONDS = 1


async def reconcile(context: Context, key: Key) -> float | None:
    table = context.cache.sandbox_snapshots
    item, snapshot = table.items.get(key), table.get(key)
    if item is None or snapshot is None:
        return None
    deleting = "deletionTimestamp" in item["metadata"]
    waiting = await sources.waiting_for(context, item) if deleting else []
    status, blocked = SandboxSnapshotStatus(), None
    left = await snapshot_expiry.enforce(context, item, snapshot)
    try:
        if isinstance(snapshot, Blocked):
            raise Blocked(snapshot.reason, snapshot.message)
        copy = stamps.read(snapshot.metadata.annotations, stamps.COPY, stamps.Copy)
        if copy is None and (waiting or not deleting):
            item, copy = await _take(context, item, snapshot)
        if copy is not None:
            status = SandboxSnapshotStatus(
                taken_at=moments.text(copy.checkpoint.taken),
                bytes=copy.checkpoint.bytes,
                template=copy.template,
                access=copy.guard.sharing.mode,
            )
    except Blocked as error:
        blocked = error
        if not (
            references.is_transient(error.reason)
            and copies.has_files(context, (key[0], item["spec"]["sandbox"]))
        ):
            waiting = []
    if deleting and not waiting:
        await reporting.remove_finalizer(context, table, item)
        return None
    if waiting:
        blocked = blocked or references.held_for(waiting)
    await reporting.set_status(context, table, item, status, conditions.summary(blocked))
    return _HELD_POLL_SECONDS if waiting else _POLL_SECONDS.get(blocked.reason, left) if blocked else left


async def _take(context: Context, item: Json, snapshot: SandboxSnapshot) -> tuple[Json, stamps.Copy]:
    table = context.cache.sandbox_snapshots
    copy = await copies.of_sandbox(context, item, snapshot.metadata, snapshot.spec.sandbox)
    path = api.pointer("annotations", stamps.COPY)
    operations: list[Json] = [
        {"op": "test", "path": path, "value": None},
        {"op": "add", "path": path, "value": copy.encode()},
    ]
    table.put(item := await context.api.patch(table.kind, item, operations))
    return item, copy
