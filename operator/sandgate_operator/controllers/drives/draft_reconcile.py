"""One reconcile of a Drive that is a draft. Its Sandbox's worker makes the fork, and is its only writer."""

import time

from msgspec.structs import replace

from sandgate import claims, conditions, drafts, drive_lifecycle, files, moments, references, stamps, storage
from sandgate.models.base import Json
from sandgate.models.drive import DraftStatus, DriveStatus, Writer
from sandgate.reasons import Blocked, Reason
from sandgate_operator.agents.link import AgentError
from sandgate_operator.controllers import sources
from sandgate_operator.drive_access import writers
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Key, key_of
from sandgate_operator.runtime import reporting
from sandgate_operator.runtime.context import Context

_POLL_SECONDS = {Reason.STORE_UNAVAILABLE: 3, Reason.AGENT_UNAVAILABLE: 3, Reason.DELETING: 1}
# In case a merge could not say that it had happened.
_CHECK_SECONDS = 3600


async def run(context: Context, key: Key) -> float | None:
    table = context.cache.drives
    stamp = await record(context, table.items[key], await _sandbox_of(context, table.items[key]))
    if (item := table.items.get(key)) is None:
        return None
    pod, status, blocked = (
        writers.pod_of_draft(context.cache, key),
        reporting.status_of(item, DriveStatus),
        None,
    )
    report = context.agents.report(pod.node, pod.uid) if pod else None
    usage = report.drives.get(key[1]) if report else None
    deletes_at, is_stored = drafts.deletion_time(stamp), status.store is not None
    try:
        if "deletionTimestamp" in item["metadata"]:
            await _delete(context, item, mounted_by=[stamp.sandbox] if pod else [])
            return None
        found = (
            None
            if is_stored and stamp.ended is None
            else await context.agents.ask_store(storage.FindDrive(*key))
        )
        if found and found.record.uid == drafts.stored_uid(key[1]):
            is_stored = True
            status = status.model_copy(
                update={"store": context.agents.store_name, "used_bytes": found.used_bytes}
            )
        if deletes_at is not None and (
            time.time() >= deletes_at
            or not is_stored
            or (
                found
                and not found.holder
                and await context.agents.ask_store(storage.IsMerged(*key, stamp.path))
            )
        ):
            await context.api.delete(api.DRIVES, item)
            return None
        if not is_stored:
            raise Blocked(
                Reason.DRIVE_NOT_READY, f"It is made when the pod of Sandbox {stamp.sandbox} starts."
            )
        if usage and usage.fault:
            raise Blocked(Reason.DRIVE_FAULT, usage.fault)
    except Blocked as error:
        blocked = error
    except AgentError as error:
        blocked = Blocked(Reason.STORE_UNAVAILABLE, f"Cannot reach the Drive's data: {error}")
    writer = (
        Writer(sandbox=stamp.sandbox, uid=stamp.sandbox_uid, node=pod.node, pod_uid=pod.uid) if pod else None
    )
    about = DraftStatus(
        source=stamp.source,
        sandbox=stamp.sandbox,
        path=stamp.path,
        deletes_at=moments.text(deletes_at) if deletes_at else None,
    )
    status = drive_lifecycle.with_usage(
        status.model_copy(update={"writer": writer, "draft": about}), {}, usage, ()
    )
    in_store = conditions.Finding(
        "Stored", is_stored, blocked.reason if blocked and not is_stored else Reason.STORED
    )
    await reporting.set_status(context, table, item, status, [*conditions.summary(blocked), in_store])
    waits: list[float | None] = [_POLL_SECONDS.get(blocked.reason) if blocked else None]
    waits += [max(1, min(_CHECK_SECONDS, deletes_at - time.time()))] if deletes_at else []
    return min(filter(None, waits), default=None)


async def record(
    context: Context, item: Json, sandbox: claims.Stamped | Blocked | None, *, ending: bool = False
) -> stamps.Draft:
    """Note in a draft's stamp who may enter its Sandbox now, and whether that has gone."""
    stamp = wanted = _stamp_of(item)
    if isinstance(sandbox, claims.Stamped) and sandbox.template:
        guard = drafts.guard_of(sandbox.sandbox, sandbox.template, sandbox.origin.labels, stamp.mount_point)
        wanted = replace(wanted, guard=guard)
    if (ending or sandbox is None) and stamp.ended is None:
        wanted = replace(wanted, ended=int(time.time()))
    if wanted != stamp:
        path = api.pointer("annotations", stamps.DRAFT)
        before = item["metadata"]["annotations"][stamps.DRAFT]
        operations = [
            {"op": "test", "path": path, "value": before},
            {"op": "add", "path": path, "value": wanted.encode()},
        ]
        context.cache.drives.put(await context.api.patch(api.DRIVES, item, operations))
    return wanted


def _stamp_of(item: Json) -> stamps.Draft:
    stamp = drafts.stamp_of(item["metadata"]["annotations"])
    assert stamp is not None
    return stamp


async def _sandbox_of(context: Context, item: Json) -> claims.Stamped | Blocked | None:
    stamp, table = _stamp_of(item), context.cache.sandboxes
    key = key_of(item)[0], stamp.sandbox

    def is_cached() -> bool:
        return bool(table.items.get(key, {}).get("metadata", {}).get("uid") == stamp.sandbox_uid)

    # The cache may lag, and an end cannot be taken back.
    if not is_cached() and stamp.ended is None and (found := await context.api.find(api.SANDBOXES, *key)):
        table.put(found)
    return table.get(key) if is_cached() else None


async def _delete(context: Context, item: Json, *, mounted_by: list[str]) -> None:
    key, ask = key_of(item), context.agents.ask_store
    drive_lifecycle.require_unmounted(None, mounted_by)
    if merges := await sources.waiting_for(context, item):
        raise references.held_for(merges)
    if (found := await ask(storage.FindDrive(*key))) and found.holder:
        # Its Sandbox was removed by force. What its pod has yet to publish is being deleted anyway.
        pod_uid = files.holding_pod(found.holder) or ""
        if not any(pod_uid in link.reports for link in context.agents.connected()):
            await ask(storage.Oust(*key, found.holder))
    await ask(storage.DiscardDrive(*key, drafts.stored_uid(key[1])))
    await reporting.remove_finalizer(context, context.cache.drives, item)
