"""Telling a pod's agent what the Sandbox's spec comes to."""

import time

from sandgate import assignment, claims, identity, quantities, stamps
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.template import TemplateSpec
from sandgate_operator.controllers.sandboxes import secret_delivery
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle
from sandgate_operator.pods import pod_status
from sandgate_operator.runtime.context import Context

# A warm pod is usually running sooner than a status that says "Starting" could be written.
_WARM_SECONDS = 0.5


async def assign(
    handle: SandboxHandle, template: TemplateSpec, placed: stamps.PlacedPod, pod: Json
) -> assignment.Report | None:
    """The agent's answer to these terms, if it has given one."""
    link = handle.context.agents.require(placed.node)
    terms, due = _terms(handle, template, placed, pod)
    report = link.current_report(placed.uid)
    if report is None or report.digest != terms.digest() or until_renewal(handle.context, report) <= 0:
        await link.assign(
            terms,
            token=_token(handle, placed),
            secrets=secret_delivery.contents(due),
            checkpoint=handle.placement.checkpoint,
        )
    elif report.tentative:
        await link.confirm(report)
        await link.wait_for_report(placed.uid, _has_settled, seconds=_WARM_SECONDS)
    report = link.current_report(placed.uid)
    return report if report and report.digest == terms.digest() else None


async def prepare(
    handle: SandboxHandle,
    template: TemplateSpec,
    placement: stamps.Placement,
    placed: stamps.PlacedPod,
    pod: Json,
) -> None:
    """Have an idle pod's Drives attached while its claim is being recorded. Nothing starts in it yet."""
    terms, due = _terms(handle, template, placed, pod)
    await handle.context.agents.require(placed.node).assign(
        terms,
        token=_token(handle, placed),
        secrets=secret_delivery.contents(due),
        checkpoint=placement.checkpoint,
        tentative=True,
    )


def until_renewal(context: Context, report: assignment.Report) -> float:
    lifetime = quantities.to_seconds(context.settings.token_lifetime)
    return identity.renewal_time(report.token_expires, lifetime=lifetime) - time.time()


def _terms(
    handle: SandboxHandle, template: TemplateSpec, placed: stamps.PlacedPod, pod: Json
) -> tuple[assignment.Terms, list[secret_delivery.Due]]:
    drives, due = (
        handle.context.cache.drives_named_by(handle.item),
        secret_delivery.secrets_due(handle, template),
    )
    terms = claims.terms(
        handle.sandbox,
        template,
        placed,
        drives={name: drive.spec for name, drive in drives.items() if isinstance(drive, Drive)},
        pod_variables=pod_status.variables(pod),
        secrets_version=secret_delivery.version(due),
    )
    return terms, due


def _token(handle: SandboxHandle, placed: stamps.PlacedPod) -> str:
    settings = handle.context.settings
    payload = identity.claims(
        handle.claim.identity,
        issuer=settings.issuer,
        sandbox_uid=handle.sandbox.metadata.uid,
        pod_uid=placed.uid,
        now=int(time.time()),
        lifetime=quantities.to_seconds(settings.token_lifetime),
    )
    return handle.context.trust.signer.sign(payload)


def _has_settled(report: assignment.Report) -> bool:
    started = all(each.phase in ("Running", "Failed") for each in report.workspaces.values())
    return (started and report.applied) or bool(report.error or report.lost)
