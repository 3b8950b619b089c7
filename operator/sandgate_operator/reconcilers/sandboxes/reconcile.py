"""One pass over a Sandbox. Each step raises Blocked when it has to wait, and that becomes the status."""

import contextlib
import time

from sandgate import assignment, claims, identity, quantities, stamps
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.sandbox import SandboxStatus
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked, Reason
from sandgate_operator import pods
from sandgate_operator.agents.link import AgentError
from sandgate_operator.cluster.cache import Key
from sandgate_operator.context import Context
from sandgate_operator.reconcilers import reporting
from sandgate_operator.reconcilers.sandboxes import guarding, lifecycle, pinning, status
from sandgate_operator.reconcilers.sandboxes.subject import Subject, Superseded

# No watch tells when these clear, or when a silent node's time is up.
_POLLED = {
    Reason.POD_REJECTED: 3.0,
    Reason.POD_REPLACED: 1.0,
    Reason.AGENT_UNAVAILABLE: 2.0,
    Reason.DELETING: 2.0,
}


async def reconcile(context: Context, key: Key) -> float | None:
    with contextlib.suppress(Blocked):
        # An unreadable stamp: nothing is released, and the status below says why.
        await lifecycle.release_orphans(context, key)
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
        seen.placement = subject.placement
        seen.claim = subject.claim
    seen.drives = context.cache.drives_named_by(subject.item)
    described = status.describe(seen, reporting.status_of(subject.item, SandboxStatus))
    await reporting.set_status(context, context.cache.sandboxes, subject.item, *described)
    if seen.blocked and seen.blocked.reason in _POLLED:
        return _POLLED[seen.blocked.reason]
    pod = seen.placement.pod
    waits = (seen.report and _until_renewal(context, seen.report), pod and lifecycle.until_lost(subject, pod))
    return min((max(each, 1) for each in waits if isinstance(each, float | int)), default=None)


async def _converge(subject: Subject, seen: status.Seen) -> bool:
    """True once the Sandbox is gone."""
    context, placed, pod = subject.context, subject.placement.pod, None
    if placed is not None:
        pod = await lifecycle.find_pod(context, subject.key[0], placed)
        left = lifecycle.until_lost(subject, placed)
        lost = left is not None and left <= 0
        why = f"was on node {placed.node}, which is lost" if lost else _why_replace(context, placed, pod)
        if why and not subject.deleting and not placed.retiring:
            placed = await subject.amend_pod(placed, retiring=f"Pod {placed.name} {why}.")
        if subject.deleting or placed.retiring:
            await lifecycle.retire(subject, placed, pod, node_is_lost=lost)
            placed = None
    if subject.deleting:
        await reporting.let_go(context, context.cache.sandboxes, subject.item)
        return True

    template, seen.template_rules = await pinning.pin(subject)
    if placed is None or pod is None:
        placed, pod = await lifecycle.start(subject, template)
    if node := pod["spec"].get("nodeName"):
        if placed.node is None:
            placed = await subject.amend_pod(placed, node=node)
        seen.report = await _assign(subject, template, placed, pod)
        if seen.report and await guarding.record(subject, seen.report):
            seen.report = await _assign(subject, template, placed, pod)
    status.require_running(pod, seen.report)
    return False


def _why_replace(context: Context, placed: stamps.PlacedPod, pod: Json | None) -> str | None:
    if pod is None:
        return "was deleted"
    link = context.fleet.on(placed.node)
    report = link.reports.get(placed.uid) if link else None
    return pods.why_finished(pod) or (report.lost if report else None)


async def _assign(
    subject: Subject, template: TemplateSpec, placed: stamps.PlacedPod, pod: Json
) -> assignment.Report | None:
    context, claim = subject.context, subject.claim
    link = context.fleet.require(placed.node)
    drives = context.cache.drives_named_by(subject.item)
    due = guarding.secrets_due(subject, template)
    terms = claims.terms(
        claim.sandbox,
        template,
        placed,
        drives={name: drive.spec for name, drive in drives.items() if isinstance(drive, Drive)},
        pod_variables=pods.variables(pod),
        secrets_version=guarding.version(due),
    )
    report = link.settled_report(placed.uid)
    if report is None or report.digest != terms.digest() or _until_renewal(context, report) <= 0:
        payload = identity.claims(
            claim.identity,
            issuer=context.settings.issuer,
            sandbox_uid=claim.sandbox.metadata.uid,
            pod_uid=placed.uid,
            now=int(time.time()),
            lifetime=quantities.to_seconds(context.settings.token_lifetime),
        )
        await link.assign(terms, context.trust.signer.sign(payload), guarding.contents(due))
        report = link.settled_report(placed.uid)
    return report if report and report.digest == terms.digest() else None


def _until_renewal(context: Context, report: assignment.Report) -> float:
    lifetime = quantities.to_seconds(context.settings.token_lifetime)
    return identity.renewal_time(report.token_expires, lifetime=lifetime) - time.time()
