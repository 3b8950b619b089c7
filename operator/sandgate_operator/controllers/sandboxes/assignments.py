"""Sending a pod's agent its Assignment, which says all that the pod gets."""

import time

from sandgate import assignment, claims, identity, images, quantities, stamps
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.template import TemplateSpec
from sandgate_operator.controllers.sandboxes import credential_delivery, secret_delivery
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle
from sandgate_operator.pods import pod_status
from sandgate_operator.runtime.context import Context

# Wait this long for a warm pod, which usually runs sooner than a "Starting" status could be written.
_WARM_START_SECONDS = 0.5


async def send(
    handle: SandboxHandle, template: TemplateSpec, placed: stamps.PlacedPod, pod: Json
) -> assignment.Report | None:
    """Send the Assignment if the agent lacks it. Return the agent's report on it, if there is one yet."""
    link = handle.context.agents.require(placed.node)
    terms, due, delivery = _terms(handle, template, placed, pod)
    report = link.current_report(placed.uid)
    # An image that had to be asked for by its tag may be another by now. Nothing starts until that is known.
    by_tag = {name: each for name, each in placed.images.items() if not images.is_reference(each)}
    unverified = not (report and report.has_run) and not pod_status.runs_images(pod, by_tag)
    if (
        report is None
        or report.digest != terms.digest()
        or seconds_until_renewal(handle.context, report) <= 0
    ):
        await link.assign(
            terms,
            token=_token(handle, placed),
            secrets=secret_delivery.contents(due),
            credentials=delivery.by_workspace,
            checkpoint=handle.placement.checkpoint,
            tentative=unverified,
        )
    elif report.tentative and not unverified:
        await link.confirm(report)
        await link.wait_for_report(placed.uid, _has_started_or_failed, seconds=_WARM_START_SECONDS)
    report = link.current_report(placed.uid)
    return report if report and report.digest == terms.digest() else None


async def send_tentative(
    handle: SandboxHandle,
    template: TemplateSpec,
    placement: stamps.Placement,
    placed: stamps.PlacedPod,
    pod: Json,
) -> None:
    """Have an idle pod's Drives attached while its claim is being stored. Nothing starts in it yet."""
    terms, due, delivery = _terms(handle, template, placed, pod)
    await handle.context.agents.require(placed.node).assign(
        terms,
        token=_token(handle, placed),
        secrets=secret_delivery.contents(due),
        credentials=delivery.by_workspace,
        checkpoint=placement.checkpoint,
        tentative=True,
    )


def seconds_until_renewal(context: Context, report: assignment.Report) -> float:
    lifetime = quantities.to_seconds(context.settings.token_lifetime)
    return identity.renewal_time(report.token_expires, lifetime=lifetime) - time.time()


def _terms(
    handle: SandboxHandle, template: TemplateSpec, placed: stamps.PlacedPod, pod: Json
) -> tuple[assignment.Terms, list[secret_delivery.DueSecret], credential_delivery.Delivery]:
    drives, due = (
        handle.context.cache.drives_named_by(handle.item),
        secret_delivery.select(handle, template).due,
    )
    delivery = credential_delivery.select(handle, template)
    terms = claims.terms(
        handle.sandbox,
        template,
        placed,
        drives={name: drive.spec for name, drive in drives.items() if isinstance(drive, Drive)},
        pod_variables=pod_status.env_names(pod),
        secrets_version=secret_delivery.version([*(each.item for each in due), *delivery.sources]),
    )
    return terms, due, delivery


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
    return handle.context.keyring.signer.sign(payload)


def _has_started_or_failed(report: assignment.Report) -> bool:
    started = all(each.phase in ("Running", "Failed") for each in report.workspaces.values())
    return (started and report.applied) or bool(report.error or report.lost)
