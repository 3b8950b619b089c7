"""One pass over a Sandbox. Each step raises Blocked when it has to wait, and that becomes the status."""

import contextlib
import time

from sandgate import expiry, stamps
from sandgate.models.base import Json
from sandgate.models.sandbox import SandboxStatus
from sandgate.reasons import Blocked, Reason
from sandgate_operator import metrics, pods
from sandgate_operator.agents import checkpointing
from sandgate_operator.agents.link import AgentError
from sandgate_operator.cluster.cache import Key
from sandgate_operator.context import Context
from sandgate_operator.reconcilers import reporting
from sandgate_operator.reconcilers.sandboxes import (
    assigning,
    expiring,
    guarding,
    pinning,
    saving,
    sources,
    starting,
    status,
    stopping,
)
from sandgate_operator.reconcilers.sandboxes.subject import Subject, Superseded

# No watch tells when these clear, or when a silent node's time is up.
_POLLED = {
    Reason.POD_REJECTED: 3.0,
    Reason.POD_REPLACED: 1.0,
    Reason.AGENT_UNAVAILABLE: 2.0,
    Reason.DELETING: 2.0,
    Reason.PAUSING: 2.0,
    Reason.RESTORING: 2.0,
    Reason.CHECKPOINT_FAILED: checkpointing.RETRY_SECONDS,
    Reason.SOURCE_DENIED: 30.0,
}


async def reconcile(context: Context, key: Key) -> float | None:
    with contextlib.suppress(Blocked):
        # An unreadable stamp: nothing is released, and the status below says why.
        await stopping.release_orphans(context, key)
    if key not in context.cache.sandboxes.items:
        return None
    subject, seen = Subject(context, key), status.Seen()
    try:
        if await _converge(subject, seen):
            return None
    except Superseded:
        return None
    except Blocked as error:
        seen.blocked = error
    except AgentError as error:
        seen.blocked = Blocked(Reason.AGENT_UNAVAILABLE, f"Cannot go on: {error}")

    with contextlib.suppress(Blocked, Superseded):
        await subject.annotate({})
        seen.placement = subject.placement
        seen.claim = subject.claim
    seen.drives = context.cache.drives_named_by(subject.item)
    before = reporting.status_of(subject.item, SandboxStatus)
    described = status.describe(seen, before)
    await reporting.set_status(context, context.cache.sandboxes, subject.item, *described)
    pod, now = seen.placement.pod, time.time()
    if pod and seen.claim and status.is_first_ready(seen, before):
        metrics.CLAIMS.labels("warm" if pod.warm else "cold").observe(now - seen.claim.origin.moment)
    if pod is not None:
        await starting.relabel(subject, pod)
    waits = [
        _POLLED.get(seen.blocked.reason) if seen.blocked else None,
        assigning.until_renewal(context, seen.report) if seen.report else None,
        stopping.until_lost(subject, pod) if pod else None,
        *(
            when and when - now
            for when in ((expiry.pause(seen.claim), expiry.deletion(seen.claim)) if seen.claim else ())
        ),
    ]
    return min((max(each, 1) for each in waits if each is not None), default=None)


async def _converge(subject: Subject, seen: status.Seen) -> bool:
    """True once the Sandbox is gone."""
    unmet = None
    try:
        if not subject.deleting:
            await expiring.enforce(subject)
            await sources.restore(subject)
    except Blocked as error:
        # The pod that it has must still be served, or seen out.
        unmet = error
    found = await _keep_or_retire(subject)
    if subject.deleting:
        await reporting.let_go(subject.context, subject.context.cache.sandboxes, subject.item)
        return True

    await sources.inherit_template(subject)
    template, seen.template_rules = await pinning.pin(subject)
    if found is None:
        await sources.fork(subject, template)
        await saving.rest(subject)
    placed, pod = found or await starting.start(subject, template)
    if node := pod["spec"].get("nodeName"):
        placed = await subject.amend_pod(placed, node=node)
        starting.require_granted(subject, placed)
        seen.report = await assigning.assign(subject, template, placed, pod)
        if seen.report and await guarding.record(subject, seen.report):
            seen.report = await assigning.assign(subject, template, placed, pod)
    if subject.sandbox.spec.paused:
        await saving.pause(subject, placed)
    if seen.report:
        await saving.keep_current(subject, placed, seen.report)
    status.require_running(pod, seen.report)
    if unmet:
        raise unmet
    return False


async def _keep_or_retire(subject: Subject) -> tuple[stamps.PlacedPod, Json] | None:
    """The pod that the Sandbox goes on with. Raises Blocked while one is on its way out."""
    context, placed = subject.context, subject.placement.pod
    if placed is None:
        return None
    pod = await pods.find(context, subject.key[0], placed.name, placed.uid)
    if await starting.give_back_if_not_won(subject, placed):
        return None
    if not subject.deleting:
        placed = await saving.record(subject, placed, pod)
    left = stopping.until_lost(subject, placed)
    lost = left is not None and left <= 0
    why = f"was on node {placed.node}, which is lost" if lost else _why_replace(context, placed, pod)
    if why and not subject.deleting and not placed.retiring:
        placed = await subject.amend_pod(placed, retiring=f"Pod {placed.name} {why}.")
    if pod is None or subject.deleting or placed.retiring:
        await stopping.retire(subject, placed, pod, node_is_lost=lost)
        return None
    return placed, pod


def _why_replace(context: Context, placed: stamps.PlacedPod, pod: Json | None) -> str | None:
    if pod is None:
        return "was deleted"
    link = context.fleet.on(placed.node)
    report = link.reports.get(placed.uid) if link else None
    if link and report is None and pods.images(pod):
        return "is no longer known to its agent"
    return pods.why_finished(pod) or ((report.lost or report.spent) if report else None)
