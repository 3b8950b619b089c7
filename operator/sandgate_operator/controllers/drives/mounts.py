"""Who has a Drive mounted, and who writes it next."""

import dataclasses
import functools

from sandgate import assignment, claims, drive_lifecycle, stamps, storage, writers
from sandgate.models.base import Json
from sandgate.models.drive import Writer
from sandgate.models.template import SandboxTemplate
from sandgate.reasons import Blocked, Reason
from sandgate_operator.drive_access import writers as drive_writers
from sandgate_operator.kube.cache import Cache, Key
from sandgate_operator.runtime.context import Context


def next_writer(cache: Cache, key: Key) -> Writer | None:
    namespace, name = key

    def holder(drive: str) -> str | None:
        status: Json = cache.drives.items.get((namespace, drive), {}).get("status", {})
        return status["writer"]["uid"] if "writer" in status else None

    waiters = functools.cache(functools.partial(contenders, cache, namespace))
    chosen = writers.next_writer(name, contenders=waiters, holder=holder)
    if chosen is None:
        return None
    pod = drive_writers.pod_of(cache.sandboxes.items[namespace, chosen.name])
    node, pod_uid = (pod.node, pod.uid) if pod else (None, None)
    return Writer(sandbox=chosen.name, uid=chosen.uid, node=node, pod_uid=pod_uid)


def is_next_writer(cache: Cache, key: Key, sandbox_uid: str) -> bool:
    """Whether the Drive has no writer, and this Sandbox is to be the next."""
    chosen = None if "writer" in cache.drives.items[key]["status"] else next_writer(cache, key)
    return chosen is not None and chosen.uid == sandbox_uid


async def grant(context: Context, key: Key, writer: Writer) -> None:
    """Make this the Drive's writer, by compare-and-swap. Hold its lock, and check `is_next_writer` first."""
    table = context.cache.drives
    item = table.items[key]
    if "writer" in item["status"]:
        raise Blocked(Reason.AWAITING_TURN, f"Drive {key[1]} has just gone to another Sandbox.")
    status = (
        item["status"] | {"writer": writer.to_json()} | ({"lastNode": writer.node} if writer.node else {})
    )
    table.put(await context.api.replace(table.kind, item | {"status": status}, "/status"))


async def confirm_released(context: Context, key: Key, writer: Writer, *, node_is_lost: bool) -> bool:
    """Whether the old writer has stopped or its node is lost. If so, it is also fenced in the store."""
    answers = context.agents.find(writer.node) is not None
    report = context.agents.report(writer.node, writer.pod_uid or "")
    if not drive_lifecycle.has_released(writer, report, agent_answers=answers, node_is_lost=node_is_lost):
        return False
    if writer.node is None or writer.pod_uid is None:
        return True
    await context.agents.ask_store(storage.Oust(*key, storage.holder(writer.sandbox, writer.pod_uid)))
    return True


def contenders(cache: Cache, namespace: str, drive: str) -> list[writers.Contender]:
    """The Sandboxes that write this Drive, or wait to."""
    everyone = (_contender(cache, key) for key in cache.sandboxes_of_drive((namespace, drive)))
    return [each for each in everyone if each is not None and drive in each.wants]


def _contender(cache: Cache, key: Key) -> writers.Contender | None:
    item, claim = cache.sandboxes.items[key], cache.sandboxes.get(key)
    if pod := drive_writers.pod_of(item):
        held, since = pod.drives, ""
    elif isinstance(claim, claims.Stamped) and claim.wants_pod:
        live = cache.templates.get((key[0], claim.sandbox.spec.template))
        if claim.template is None and isinstance(live, SandboxTemplate):
            # A Sandbox waits from its creation, even before it has its own copy of the template.
            claim = dataclasses.replace(claim, template=live.spec)
        try:
            held, since = claims.grants(claim, cache.drives_named_by(item)), claim.origin.created
        except Blocked:
            return None
    else:
        return None
    wants = frozenset(each.name for each in held.values() if each.grant.writable)
    return writers.Contender(item["metadata"]["uid"], key[1], since, wants, has_pod=pod is not None)


def report_of(context: Context, key: Key, pod: stamps.PlacedPod) -> assignment.DriveReport | None:
    report = context.agents.report(pod.node, pod.uid)
    return report.drives.get(key[1]) if report else None
