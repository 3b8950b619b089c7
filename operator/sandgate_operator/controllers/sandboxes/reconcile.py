"""One pass over a Sandbox. Each step raises Blocked when it has to wait, and that becomes the status."""

import contextlib
import time

from sandgate import expiry, stamps
from sandgate.models.base import Json
from sandgate.models.sandbox import SandboxStatus
from sandgate.reasons import Blocked, Reason
from sandgate_operator.agents import checkpoint_jobs
from sandgate_operator.agents.link import AgentError
from sandgate_operator.controllers.sandboxes import (
    assignments,
    checkpointing,
    deadlines,
    secret_delivery,
    sources,
    startup,
    status,
    teardown,
    template_copy,
)
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle, Superseded
from sandgate_operator.kube.cache import Key
from sandgate_operator.pods import pod_requests, pod_status
from sandgate_operator.runtime import metrics, reporting
from sandgate_operator.runtime.context import Context

# No watch tells when these clear, or when a silent node's time is up.
_POLLED = {
    Reason.POD_REJECTED: 3.0,
    Reason.POD_REPLACED: 1.0,
    Reason.AGENT_UNAVAILABLE: 2.0,
    Reason.DELETING: 2.0,
    Reason.PAUSING: 2.0,
    Reason.RESTORING: 2.0,
    Reason.CHECKPOINT_FAILED: checkpoint_jobs.RETRY_SECONDS,
    Reason.SOURCE_DENIED: 30.0,
}


async def reconcile(context: Context, key: Key) -> float | None:
    with contextlib.suppress(Blocked):
        # An unreadable stamp: nothing is released, and the status below says why.
        await teardown.release_orphans(context, key)
    if key not in context.cache.sandboxes.items:
        return None
    handle, seen = SandboxHandle(context, key), status.Seen()
    try:
        if await _converge(handle, seen):
            return None
    except Superseded:
        return None
    except Blocked as error:
        seen.blocked = error
    except AgentError as error:
        seen.blocked = Blocked(Reason.AGENT_UNAVAILABLE, f"Cannot go on: {error}")

    with contextlib.suppress(Blocked, Superseded):
        await handle.annotate({})
        seen.placement = handle.placement
        seen.claim = handle.claim
    seen.drives = context.cache.drives_named_by(handle.item)
    before = reporting.status_of(handle.item, SandboxStatus)
    described = status.describe(seen, before)
    await reporting.set_status(context, context.cache.sandboxes, handle.item, *described)
    pod, now = seen.placement.pod, time.time()
    if pod and seen.claim and status.is_first_ready(seen, before):
        metrics.CLAIMS.labels("warm" if pod.warm else "cold").observe(now - seen.claim.origin.moment)
    if pod is not None:
        await startup.relabel(handle, pod)
    waits = [
        _POLLED.get(seen.blocked.reason) if seen.blocked else None,
        assignments.until_renewal(context, seen.report) if seen.report else None,
        teardown.until_lost(handle, pod) if pod else None,
        *(
            when and when - now
            for when in ((expiry.pause(seen.claim), expiry.deletion(seen.claim)) if seen.claim else ())
        ),
    ]
    return min((max(each, 1) for each in waits if each is not None), default=None)


async def _converge(handle: SandboxHandle, seen: status.Seen) -> bool:
    """True once the Sandbox is gone."""
    unmet = None
    try:
        if not handle.deleting:
            await deadlines.enforce(handle)
            await sources.restore(handle)
    except Blocked as error:
        # The pod that it has must still be served, or seen out.
        unmet = error
    found = await _keep_or_retire(handle)
    if handle.deleting:
        await reporting.let_go(handle.context, handle.context.cache.sandboxes, handle.item)
        return True

    await sources.inherit_template(handle)
    template, seen.template_rules = await template_copy.pin(handle)
    if found is None:
        await sources.fork(handle, template)
        await checkpointing.rest(handle)
    placed, pod = found or await startup.start(handle, template)
    if node := pod["spec"].get("nodeName"):
        placed = await handle.amend_pod(placed, node=node)
        startup.require_granted(handle, placed)
        seen.report = await assignments.assign(handle, template, placed, pod)
        if seen.report and await secret_delivery.record(handle, seen.report):
            seen.report = await assignments.assign(handle, template, placed, pod)
    if handle.sandbox.spec.paused:
        await checkpointing.pause(handle, placed)
    if seen.report:
        await checkpointing.keep_current(handle, placed, seen.report)
    status.require_running(pod, seen.report)
    if unmet:
        raise unmet
    return False


async def _keep_or_retire(handle: SandboxHandle) -> tuple[stamps.PlacedPod, Json] | None:
    """The pod that the Sandbox goes on with. Raises Blocked while one is on its way out."""
    context, placed = handle.context, handle.placement.pod
    if placed is None:
        return None
    pod = await pod_requests.find(context, handle.key[0], placed.name, placed.uid)
    if await startup.give_back_if_not_won(handle, placed):
        return None
    if not handle.deleting:
        placed = await checkpointing.record(handle, placed, pod)
    left = teardown.until_lost(handle, placed)
    lost = left is not None and left <= 0
    why = f"was on node {placed.node}, which is lost" if lost else _why_replace(context, placed, pod)
    if why and not handle.deleting and not placed.retiring:
        placed = await handle.amend_pod(placed, retiring=f"Pod {placed.name} {why}.")
    if pod is None or handle.deleting or placed.retiring:
        await teardown.retire(handle, placed, pod, node_is_lost=lost)
        return None
    return placed, pod


def _why_replace(context: Context, placed: stamps.PlacedPod, pod: Json | None) -> str | None:
    if pod is None:
        return "was deleted"
    link = context.agents.find(placed.node)
    report = link.reports.get(placed.uid) if link else None
    if link and report is None and pod_status.images(pod):
        return "is no longer known to its agent"
    return pod_status.why_finished(pod) or ((report.lost or report.spent) if report else None)
