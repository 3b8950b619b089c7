"""A Drive: its record in the store, its one writer, and its deletion."""

import functools

import msgspec

from sandgate import assignment, claims, conditions, permissions, stamps, writers
from sandgate.models.base import Json
from sandgate.models.drive import Drive, DriveStatus, Writer
from sandgate.reasons import Blocked, Reason
from sandgate_operator.agents.link import AgentError
from sandgate_operator.cluster import api
from sandgate_operator.cluster.cache import Cache, Key
from sandgate_operator.context import Context
from sandgate_operator.reconcilers import reporting

_RETRY_SECONDS = 5


async def reconcile(context: Context, key: Key) -> float | None:
    async with context.holding([key]):
        item = context.cache.drives.items.get(key)
        return None if item is None else await _reconcile(context, key, item)


async def _reconcile(context: Context, key: Key, item: Json) -> float | None:
    drive, old = context.cache.drives.get(key), reporting.status_of(item, DriveStatus)
    deleting = "deletionTimestamp" in item["metadata"]
    stored = old.holds("Stored", generation=item["metadata"]["generation"])
    blocked = drive if isinstance(drive, Blocked) else None
    try:
        if deleting:
            await _delete(context, key, item, _next_writer(context, key, old.writer))
            return None
        if isinstance(drive, Drive) and not stored:
            stored = await _store_record(context, item, drive)
            if not stored:
                return None
    except Blocked as error:
        blocked = error
    except AgentError as error:
        blocked = Blocked(Reason.STORE_UNAVAILABLE, f"Cannot reach the Drive's data: {error}")

    writer = _next_writer(context, key, old.writer)
    pods = _pods_with(context.cache, key, item)
    reports = {name: _report_of(context, key, pod) for name, pod in pods.items()}
    faults = [report.fault for report in reports.values() if report and report.fault]
    if faults and blocked is None:
        blocked = Blocked(Reason.DRIVE_FAULT, faults[0])
    usage = reports.get(writer.sandbox) if writer else None
    status = DriveStatus(
        writer=writer,
        readers=len(pods.keys() - {writer.sandbox if writer else None}),
        waiters=sum(writer is None or each.uid != writer.uid for each in _contenders(context.cache, *key)),
        used_bytes=usage.used_bytes if usage and usage.used_bytes is not None else old.used_bytes,
        unpublished_bytes=usage.unpublished_bytes if usage else old.unpublished_bytes if writer else 0,
    )
    record = conditions.Finding("Stored", stored, blocked.reason if blocked and not stored else Reason.STORED)
    await reporting.set_status(
        context, context.cache.drives, item, status, [*conditions.summary(blocked), record]
    )
    return _RETRY_SECONDS if blocked and blocked.reason == Reason.STORE_UNAVAILABLE else None


async def _store_record(context: Context, item: Json, drive: Drive) -> bool:
    """Store the owner and permissions. False if the object had to take on those that were there."""
    meta, agent = drive.metadata, context.fleet.at_store()
    wanted = permissions.Record(
        uid=meta.uid, owner=drive.spec.owner, permissions=claims.permissions_of(drive.spec)
    )
    required = permissions.adopt(await agent.read_record(meta.namespace, meta.name), wanted)
    if required == wanted:
        await agent.write_record(meta.namespace, meta.name, wanted)
        return True
    spec = item["spec"] | {"owner": required.owner}
    if required.permissions != wanted.permissions:
        spec["permissions"] = msgspec.to_builtins(required.permissions)
    context.cache.drives.put(await context.api.replace(api.DRIVES, item | {"spec": spec}))
    message = (
        f"The store has data of this name that belongs to {required.owner}; its owner and permissions stand."
    )
    await reporting.announce(context, item, Reason.ADOPTED, message)
    return False


async def _delete(context: Context, key: Key, item: Json, writer: Writer | None) -> None:
    users = sorted({*_pods_with(context.cache, key, item), *([writer.sandbox] if writer else [])})
    if users:
        raise Blocked(Reason.DELETING, f"Held while it is mounted; delete Sandbox {', '.join(users[:5])}.")
    await context.fleet.at_store().trash(*key, uid=item["metadata"]["uid"])
    await reporting.let_go(context, context.cache.drives, item)


def _next_writer(context: Context, key: Key, current: Writer | None) -> Writer | None:
    cache, (namespace, name) = context.cache, key

    def holder(drive: str) -> str | None:
        status: Json = cache.drives.items.get((namespace, drive), {}).get("status", {})
        return status["writer"]["uid"] if "writer" in status else None

    contenders = functools.cache(functools.partial(_contenders, cache, namespace))
    chosen = writers.next_writer(name, contenders=contenders, holder=holder)
    if (
        current
        and (chosen is None or chosen.uid != current.uid)
        and _may_still_write(context, namespace, current)
    ):
        return current
    if chosen is None:
        return None
    pod = _pod_of(cache.sandboxes.items[namespace, chosen.name])
    return Writer(sandbox=chosen.name, uid=chosen.uid, node=pod.node if pod else None)


def _may_still_write(context: Context, namespace: str, writer: Writer) -> bool:
    """A Sandbox can vanish with its finalizer torn off, so its agent has the last word."""
    if writer.node is not None and context.fleet.on(writer.node) is None:
        return True
    reports = context.fleet.reports_of((namespace, writer.sandbox))
    return any(report.sandbox_uid == writer.uid and not report.released for _, report in reports)


def _contenders(cache: Cache, namespace: str, drive: str) -> list[writers.Contender]:
    everyone = (_contender(cache, key) for key in cache.sandboxes_of_drive((namespace, drive)))
    return [each for each in everyone if each is not None and drive in each.wants]


def _contender(cache: Cache, key: Key) -> writers.Contender | None:
    item, claim = cache.sandboxes.items[key], cache.sandboxes.get(key)
    if pod := _pod_of(item):
        held, since = pod.drives, ""
    elif isinstance(claim, claims.Stamped) and "deletionTimestamp" not in item["metadata"]:
        try:
            held, since = claims.grants(claim, cache.drives_named_by(item)), claim.origin.created
        except Blocked:
            return None
    else:
        return None
    wants = frozenset(each.name for each in held.values() if each.grant.writable)
    return writers.Contender(item["metadata"]["uid"], key[1], since, wants, has_pod=pod is not None)


def _pod_of(sandbox: Json) -> stamps.PlacedPod | None:
    try:
        return claims.placement_of(sandbox["metadata"].get("annotations", {})).pod
    except Blocked:
        return None


def _pods_with(cache: Cache, key: Key, drive: Json) -> dict[str, stamps.PlacedPod]:
    """The pods that have the Drive mounted, by the name of their Sandbox."""
    pods = {each[1]: _pod_of(cache.sandboxes.items[each]) for each in cache.sandboxes_of_drive(key)}
    uid = drive["metadata"]["uid"]
    return {
        name: pod
        for name, pod in pods.items()
        if pod and any(each.uid == uid for each in pod.drives.values())
    }


def _report_of(context: Context, key: Key, pod: stamps.PlacedPod) -> assignment.DriveReport | None:
    link = context.fleet.on(pod.node)
    report = link.reports.get(pod.uid) if link else None
    return report.drives.get(key[1]) if report else None
