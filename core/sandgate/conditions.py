"""Conditions as kstatus, Helm and Argo CD read them."""

import dataclasses
from collections.abc import Mapping, Sequence

from sandgate.models.base import Condition
from sandgate.reasons import STALLING, Blocked, Reason

MAX_MESSAGE = 2000
_FLUX_LABEL = "kustomize.toolkit.fluxcd.io/name"


@dataclasses.dataclass(frozen=True)
class Finding:
    type: str
    holds: bool
    reason: Reason
    message: str = ""


def summary(blocked: Blocked | None, *, pending: Finding | None = None) -> list[Finding]:
    """Ready, Reconciling and Stalled. `pending` is unfinished work that does not stop the object's use."""
    reason, message = (blocked.reason, blocked.message) if blocked else (Reason.READY, "")
    stalled = reason in STALLING
    working = blocked is not None and not stalled and reason != Reason.PAUSED
    reconciling = Finding("Reconciling", working, reason, message if working else "")
    if blocked is None and pending is not None and not pending.holds:
        reconciling = Finding("Reconciling", True, pending.reason, pending.message)
    return [
        Finding("Ready", blocked is None, reason, message),
        reconciling,
        Finding("Stalled", stalled, reason, message if stalled else ""),
    ]


def merge(
    old: Sequence[Condition], findings: Sequence[Finding], *, generation: int, now: str
) -> list[Condition]:
    before = {(each.type, each.status == "True"): each.last_transition_time for each in old}
    return [
        Condition(
            type=finding.type,
            status="True" if finding.holds else "False",
            reason=finding.reason.value,
            message=finding.message[:MAX_MESSAGE],
            observed_generation=generation,
            last_transition_time=before.get((finding.type, finding.holds), now),
        )
        for finding in findings
    ]


def for_deployers(conditions: Sequence[Condition], labels: Mapping[str, str]) -> list[Condition]:
    """Let Helm and Flux stop waiting for a paused Sandbox that they have applied.

    They wait for ever on a Ready of "False" or "Unknown", and ignore any other value. "True" would tell
    everyone else that it has a pod. `kubectl wait` ignores case, so to it "false" is still False.
    """
    deployed = labels.get("app.kubernetes.io/managed-by") == "Helm" or _FLUX_LABEL in labels
    return [
        each.model_copy(update={"status": "false"})
        if deployed and (each.type, each.reason) == ("Ready", Reason.PAUSED)
        else each
        for each in conditions
    ]
