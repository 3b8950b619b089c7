"""Telling a pod's agent what the Sandbox's spec comes to."""

import time

from sandgate import assignment, claims, identity, quantities, stamps
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.template import TemplateSpec
from sandgate_operator import pods
from sandgate_operator.context import Context
from sandgate_operator.reconcilers.sandboxes import guarding
from sandgate_operator.reconcilers.sandboxes.subject import Subject

# A warm pod is usually running sooner than a status that says "Starting" could be written.
_WARM_SECONDS = 0.5


async def assign(
    subject: Subject, template: TemplateSpec, placed: stamps.PlacedPod, pod: Json
) -> assignment.Report | None:
    """The agent's answer to these terms, if it has given one."""
    link = subject.context.fleet.require(placed.node)
    terms, due = _terms(subject, template, placed, pod)
    report = link.settled_report(placed.uid)
    if report is None or report.digest != terms.digest() or until_renewal(subject.context, report) <= 0:
        await link.assign(
            terms,
            token=_token(subject, placed),
            secrets=guarding.contents(due),
            checkpoint=subject.placement.checkpoint,
        )
    elif report.tentative:
        await link.confirm(report)
        await link.until(placed.uid, _has_settled, seconds=_WARM_SECONDS)
    report = link.settled_report(placed.uid)
    return report if report and report.digest == terms.digest() else None


async def prepare(
    subject: Subject, template: TemplateSpec, placement: stamps.Placement, placed: stamps.PlacedPod, pod: Json
) -> None:
    """Have an idle pod's Drives attached while its claim is being recorded. Nothing starts in it yet."""
    terms, due = _terms(subject, template, placed, pod)
    await subject.context.fleet.require(placed.node).assign(
        terms,
        token=_token(subject, placed),
        secrets=guarding.contents(due),
        checkpoint=placement.checkpoint,
        tentative=True,
    )


def until_renewal(context: Context, report: assignment.Report) -> float:
    lifetime = quantities.to_seconds(context.settings.token_lifetime)
    return identity.renewal_time(report.token_expires, lifetime=lifetime) - time.time()


def _terms(
    subject: Subject, template: TemplateSpec, placed: stamps.PlacedPod, pod: Json
) -> tuple[assignment.Terms, list[guarding.Due]]:
    drives, due = subject.context.cache.drives_named_by(subject.item), guarding.secrets_due(subject, template)
    terms = claims.terms(
        subject.sandbox,
        template,
        placed,
        drives={name: drive.spec for name, drive in drives.items() if isinstance(drive, Drive)},
        pod_variables=pods.variables(pod),
        secrets_version=guarding.version(due),
    )
    return terms, due


def _token(subject: Subject, placed: stamps.PlacedPod) -> str:
    settings = subject.context.settings
    payload = identity.claims(
        subject.claim.identity,
        issuer=settings.issuer,
        sandbox_uid=subject.sandbox.metadata.uid,
        pod_uid=placed.uid,
        now=int(time.time()),
        lifetime=quantities.to_seconds(settings.token_lifetime),
    )
    return subject.context.trust.signer.sign(payload)


def _has_settled(report: assignment.Report) -> bool:
    started = all(each.phase in ("Running", "Failed") for each in report.workspaces.values())
    return (started and report.applied) or bool(report.error or report.lost)
