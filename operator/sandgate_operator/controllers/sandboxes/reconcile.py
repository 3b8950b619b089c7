"""One reconcile of a Sandbox. A step raises Blocked when it has to wait, and that becomes the status."""

import contextlib
import time

from sandgate import assignment, claims, expiry, references, sandbox_lifecycle, stamps
from sandgate.models.base import Json
from sandgate.models.sandbox import SandboxStatus
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked, Reason
from sandgate_operator.agents import checkpoint_jobs
from sandgate_operator.agents.link import AgentError
from sandgate_operator.controllers import sources
from sandgate_operator.controllers.sandboxes import (
    assignments,
    checkpointing,
    copies,
    credential_delivery,
    deadlines,
    drafting,
    forking,
    secret_delivery,
    startup,
    status,
    teardown,
    template_copy,
    upgrading,
)
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle, Superseded
from sandgate_operator.kube.cache import Key
from sandgate_operator.pods import pod_requests, pod_status
from sandgate_operator.runtime import metrics, reporting
from sandgate_operator.runtime.context import Context

# No watch event comes when these reasons clear or a silent node's time is up, so they are polled.
_POLL_SECONDS = {
    Reason.POD_REJECTED: 3.0,
    Reason.POD_REPLACED: 1.0,
    Reason.AGENT_UNAVAILABLE: 2.0,
    Reason.DELETING: 2.0,
    Reason.PAUSING: 2.0,
    Reason.RESTORING: 2.0,
    Reason.UPGRADING: 2.0,
    Reason.POLICY_REFUSED: 10.0,
    Reason.CHECKPOINT_FAILED: checkpoint_jobs.RETRY_SECONDS,
    Reason.SOURCE_DENIED: 30.0,
    Reason.UNINSTALLING: 5.0,
}
# A pod that does not start sends no news when it has had its time.
_UPGRADE_POLL_SECONDS = 10.0


async def reconcile(context: Context, key: Key) -> float | None:
    with contextlib.suppress(Blocked):
        # This raises if a stamp is unreadable. Nothing is released then, and the status below says why.
        await teardown.release_orphans(context, key)
    if key not in context.cache.sandboxes.items:
        return None
    handle, observed = SandboxHandle(context, key), status.Observed()
    try:
        if await _converge(handle, observed):
            return None
    except Superseded:
        return None
    except Blocked as error:
        observed.blocked = error
    except AgentError as error:
        observed.blocked = Blocked(Reason.AGENT_UNAVAILABLE, f"Cannot go on: {error}")
    if handle.kept_for:
        observed.blocked = references.held_for(handle.kept_for)

    with contextlib.suppress(Blocked, Superseded):
        await handle.annotate({})
        observed.placement = handle.placement
        observed.claim = handle.claim
        observed.template_current = upgrading.finding(handle)
    observed.drives = context.cache.drives_named_by(handle.item)
    before = reporting.status_of(handle.item, SandboxStatus)
    described = status.describe(observed, before)
    await reporting.set_status(context, context.cache.sandboxes, handle.item, *described)
    if (undelivered := observed.undelivered) and before.condition("SecretsDelivered") is None:
        context.events.post(handle.item, *undelivered)
    pod, now = observed.placement.pod, time.time()
    if pod and observed.claim and status.is_first_ready(observed, before):
        metrics.CLAIMS.labels("warm" if pod.warm else "cold").observe(now - observed.claim.origin.moment)
    if pod is not None and observed.claim and observed.claim.template:
        await startup.relabel(handle, pod, observed.claim.template)
    upgrade = observed.placement.upgrade
    waits = [
        _POLL_SECONDS.get(observed.blocked.reason) if observed.blocked else None,
        assignments.seconds_until_renewal(context, observed.report) if observed.report else None,
        teardown.seconds_until_lost(handle, pod) if pod else None,
        observed.seconds_until_idle,
        _UPGRADE_POLL_SECONDS if pod and upgrade and upgrade.state == "Starting" else None,
        *(
            when and when - now
            for when in (
                (expiry.pause(observed.claim), expiry.deletion(observed.claim)) if observed.claim else ()
            )
        ),
    ]
    return min((max(each, 1) for each in waits if each is not None), default=None)


async def _converge(handle: SandboxHandle, observed: status.Observed) -> bool:
    """Take the Sandbox as far towards its spec as it can go now. Return True once it is gone."""
    deferred = None
    if handle.deleting:
        await _keep_for_copies(handle)
    try:
        if not (handle.deleting or handle.kept_for):
            await deadlines.enforce(handle)
        if not handle.deleting:
            await forking.restore(handle)
    except Blocked as error:
        # Raise this at the end, because the Sandbox's present pod must still be served or stopped.
        deferred = error
    found = await _keep_or_retire(handle)
    if handle.deleting:
        await drafting.record_end(handle)
        await reporting.remove_finalizer(handle.context, handle.context.cache.sandboxes, handle.item)
        return True

    await forking.inherit_template(handle)
    template, observed.template_rules = await template_copy.refresh(handle)
    if found is None:
        await forking.fork(handle, template)
        template = await upgrading.switch(handle, template)
        await checkpointing.check_may_start(handle)
    placed, pod = found or await startup.start(handle, template)
    observed.pod = pod
    if node := pod["spec"].get("nodeName"):
        placed = await handle.update_pod(placed, node=node)
        startup.require_granted(handle, placed)
        await drafting.require_objects(handle, template, placed)
        observed.report = await assignments.send(handle, template, placed, pod)
        if observed.report and await secret_delivery.save_access_changes(handle, observed.report):
            observed.report = await assignments.send(handle, template, placed, pod)
        observed.secrets_left_out = secret_delivery.select(handle, template).left_out
        observed.credential_fault = credential_delivery.select(handle, template).fault
    if handle.sandbox.spec.paused or handle.context.is_uninstalling:
        await checkpointing.save_and_retire(handle, placed, why="is paused", waiting=Reason.PAUSING)
    await upgrading.follow(handle, placed, pod, observed.report)
    await upgrading.stop_pod(handle, template, placed)
    if observed.report and observed.report.applied and not handle.kept_for:
        observed.seconds_until_idle = await deadlines.pause_if_idle(handle, placed, observed.report)
    if observed.report and (why := _why_stuck(handle, template, pod, observed.report)):
        await checkpointing.save_and_retire(handle, placed, why=why, waiting=Reason.POD_REPLACED)
    if observed.report:
        await checkpointing.retake_if_access_widened(handle, placed, observed.report)
    status.require_fit(pod, placed, handle.context.cache.nodes.items.get(("", node)))
    status.require_running(handle.key[1], pod, observed.report)
    if deferred:
        raise deferred
    return False


async def _keep_for_copies(handle: SandboxHandle) -> None:
    """A deleted Sandbox goes on as before while a fork or a snapshot has yet to copy it."""
    if copies.has_files(handle.context, handle.key):
        handle.kept_for = await sources.waiting_for(handle.context, handle.item)
    if not handle.kept_for and handle.placement.pod is not None:
        await handle.update_placement(dropped=True)


def _why_stuck(
    handle: SandboxHandle, template: TemplateSpec, pod: Json, report: assignment.Report
) -> str | None:
    wanted = {each.name: claims.environment(handle.sandbox, each) for each in template.workspaces}
    return pod_status.why_stuck(pod, report, wanted)


async def _keep_or_retire(handle: SandboxHandle) -> tuple[stamps.PlacedPod, Json] | None:
    """The pod that the Sandbox keeps, if any. Raises Blocked while a pod is stopping."""
    context, placed = handle.context, handle.placement.pod
    if placed is None:
        return None
    pod = await pod_requests.find(context, handle.key[0], placed.name, placed.uid)
    if await startup.give_up_lost_claim(handle, placed):
        return None
    if not handle.deleting:
        placed = await checkpointing.save_latest(handle, placed, pod)
    left = teardown.seconds_until_lost(handle, placed)
    lost = left is not None and left <= 0
    why = f"was on node {placed.node}, which is lost" if lost else _why_replace(context, placed, pod)
    if not (handle.deleting or placed.cache_lost):
        report = context.agents.report(placed.node, placed.uid)
        if sandbox_lifecycle.loses_cache(handle.claim.template, report):
            placed = await handle.update_pod(placed, cache_lost=True)
    if why and not handle.deleting and not placed.retiring:
        placed = await handle.update_pod(placed, retiring=f"Pod {placed.name} {why}.")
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
