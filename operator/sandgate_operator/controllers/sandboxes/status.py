"""A Sandbox's status, from what one reconcile saw."""

import dataclasses
from collections.abc import Mapping

import msgspec

from sandgate import access, assignment, claims, conditions, expiry, images, moments, names, stamps
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.sandbox import (
    CheckpointStatus,
    Identity,
    MountStatus,
    SandboxStatus,
    UpgradeStatus,
    WorkspaceStatus,
)
from sandgate.reasons import Blocked, Reason
from sandgate_operator.pods import pod_status

_ERRORS = {
    "mounts": Reason.MOUNT_FAILED,
    "network": Reason.NOT_ENFORCED,
    "checkpoint": Reason.RESTORE_FAILED,
    "users": Reason.USER_NAMESPACE_UNSUPPORTED,
}


@dataclasses.dataclass
class Observed:
    """What a reconcile has learned. A field keeps its default if the reconcile was blocked before it."""

    claim: claims.Stamped | None = None
    placement: stamps.Placement = dataclasses.field(default_factory=stamps.Placement)
    drives: Mapping[str, Drive | Blocked] = dataclasses.field(default_factory=dict)
    # This is set only if it answers the Assignment for this generation of the Sandbox.
    report: assignment.Report | None = None
    pod: Json | None = None
    secrets_left_out: str | None = None
    template_rules: str | None = None
    blocked: Blocked | None = None
    credential_fault: str | None = None
    template_current: conditions.Finding | None = None
    seconds_until_idle: float | None = None

    @property
    def undelivered(self) -> tuple[Reason, str] | None:
        message = " ".join(filter(None, (self.secrets_left_out, self.credential_fault)))
        reason = Reason.SECRETS_TOO_LARGE if self.secrets_left_out else Reason.CREDENTIAL_UNUSABLE
        return (reason, message) if message else None


def require_fit(pod: Json, placed: stamps.PlacedPod, node: Json | None) -> None:
    """Raise if the cluster cannot run the pod, or has made another than was asked for."""
    if node and pod_status.lacks_user_namespaces(pod, node):
        raise Blocked(
            Reason.USER_NAMESPACE_UNSUPPORTED,
            f"The container runtime of node {placed.node} has no user namespaces, which `hostUsers: false` "
            "needs. Use containerd 2 with runc 1.2, or choose other nodes with pod.nodeSelector.",
        )
    if proxy := pod_status.mesh_proxy(pod):
        raise Blocked(
            Reason.NOT_ENFORCED,
            f"A service mesh has added {proxy} to the pod, and it cannot work under the pod's firewall. "
            "Turn injection off for this namespace, and then pause and resume the Sandbox.",
        )
    for name, found in pod_status.images(pod).items():
        wanted = placed.images.get(name, found)
        if not images.is_reference(wanted) and not images.is_same(wanted, found):
            raise Blocked(
                Reason.RESTORE_FAILED,
                f"Workspace {name} was checkpointed on {wanted}, but its image's tag now names another. "
                "Load that image under the tag again, and then pause and resume the Sandbox.",
            )


def require_running(sandbox: str, pod: Json, report: assignment.Report | None) -> None:
    name = pod["metadata"]["name"]
    for workspace, progress in report.workspaces.items() if report else ():
        if progress.stopped:
            why = pod_status.last_stop(pod, workspace)
            message = f"The container of workspace {workspace} has stopped{why}, and is being started again."
            raise Blocked(Reason.CONTAINER_STOPPED, message)
    if report is not None and report.error:
        raise Blocked(_ERRORS[report.error_in], report.error)
    if (pending := pod_status.why_not_running(pod)) or report is None:
        raise Blocked(
            Reason.POD_PENDING, f"Pod {name} {pending or 'is not on a node yet'}".rstrip(". ") + "."
        )
    for workspace, progress in report.workspaces.items():
        # Not the pod's log, which has this output only while anyone may enter.
        output = f"see `sandgate logs {sandbox} -c {workspace}`"
        if progress.phase == "Failed":
            raise Blocked(Reason.SETUP_FAILED, f"Workspace {workspace}: {progress.message}; {output}.")
        if progress.crashing:
            message = f"Workspace {workspace}: its command keeps exiting with status {progress.exit_code}"
            raise Blocked(Reason.COMMAND_CRASHING, f"{message}; {output}.")
    for workspace, progress in report.workspaces.items():
        if progress.phase != "Running":
            doing = "running its setup script" if progress.phase == "SettingUp" else "waiting for its files"
            raise Blocked(Reason.STARTING, f"Workspace {workspace}: {progress.message or doing}.")


def is_first_ready(observed: Observed, old: SandboxStatus) -> bool:
    ready = old.condition("Ready")
    starting = ready is None or ready.reason not in (
        Reason.READY,
        Reason.AGENT_UNAVAILABLE,
        Reason.MOUNT_FAILED,
        Reason.COMMAND_CRASHING,
        Reason.RECONCILE_FAILED,
    )
    restarted = observed.report is None or any(each.restart for each in observed.report.workspaces.values())
    return observed.blocked is None and observed.placement.pods_made == 1 and starting and not restarted


def describe(observed: Observed, old: SandboxStatus) -> tuple[SandboxStatus, list[conditions.Finding]]:
    placed, report = observed.placement.pod, observed.report
    mounts = [
        MountStatus(
            mount_point=path,
            drive=held.name,
            mode="read-write" if held.written else "read",
            path=held.grant.path,
            draft=held.draft,
            out_of_date=_is_out_of_date(observed, path, held),
        )
        for path, held in (placed.drives if placed else {}).items()
    ]
    if placed is None:
        # A draft can be reviewed and merged while its Sandbox is paused, so its name stays.
        mounts = [each.model_copy(update={"out_of_date": False}) for each in old.mounts if each.draft]
    applied = report is not None and report.applied
    claim = observed.claim
    restricted = access.restrictions(claim.sandbox, claim.template) if claim and claim.template else {}
    withheld = (
        claim.sandbox.metadata.annotations.get(names.WITHHELD_ANNOTATION) if claim else old.secrets_withheld
    )
    if not applied:
        # Report a restriction or withheld secrets as ended only when the agent has applied that.
        restricted |= {each.name: True for each in old.workspaces if each.restricted}
        withheld = withheld or old.secrets_withheld
    status = SandboxStatus(
        secrets_withheld=withheld,
        pod_name=placed.name if placed else None,
        node_name=placed.node if placed else None,
        identity=Identity(labels=observed.claim.identity) if observed.claim else old.identity,
        mounts=mounts,
        workspaces=[
            WorkspaceStatus(
                name=name,
                phase="Stopped" if each.stopped else "Crashing" if each.crashing else each.phase,
                restricted=restricted.get(name, False),
                last_restart=each.restart,
                restarts=pod_status.restarts(observed.pod, name) if observed.pod else 0,
                command_exits=each.exits,
                last_exit_code=each.exit_code,
            )
            for name, each in (report.workspaces if report else {}).items()
        ],
        template_rules=observed.template_rules if applied else old.template_rules if placed else None,
        last_replacement=observed.placement.last_replacement,
        changes_lost=observed.placement.changes_lost,
        warm=placed is not None and placed.warm,
        checkpoint=CheckpointStatus(
            taken_at=moments.text(last.taken), bytes=last.bytes, uploaded_bytes=last.uploaded_bytes
        )
        if (last := observed.placement.checkpoint)
        else None,
        restored=observed.placement.restored,
        upgrade=UpgradeStatus(**msgspec.structs.asdict(upgrade))
        if (upgrade := observed.placement.upgrade)
        else None,
        last_activity=moments.text(report.last_activity)
        if report and report.last_activity
        else old.last_activity,
        pauses_at=moments.text(when) if claim and (when := expiry.pause(claim)) else None,
        deletes_at=moments.text(when) if claim and (when := expiry.deletion(claim)) else None,
    )
    rules = conditions.Finding("RulesApplied", True, Reason.APPLIED)
    if not applied:
        message = "The rules are on their way to the pod." if placed else "There is no pod to apply them to."
        rules = conditions.Finding("RulesApplied", False, Reason.RULES_PENDING, message)
    grants = conditions.Finding("GrantsCurrent", True, Reason.CURRENT)
    if stale := [mount.drive for mount in mounts if mount.out_of_date]:
        message = (
            f"Drive {', '.join(stale)} has changed. The mount keeps its grant until the pod is replaced."
        )
        grants = conditions.Finding("GrantsCurrent", False, Reason.GRANT_OUT_OF_DATE, message)
    findings = [*conditions.summary(observed.blocked, pending=rules), rules, grants]
    if rules.holds and report and report.advice is not None:
        reason = Reason.TRACKED_BY_GIT if report.advice else Reason.NO_ADVICE
        findings.append(conditions.Finding("RulesAdvice", bool(report.advice), reason, report.advice))
    findings += [observed.template_current] if observed.template_current else []
    if undelivered := observed.undelivered:
        findings.append(conditions.Finding("SecretsDelivered", False, *undelivered))
    return status, findings


def _is_out_of_date(observed: Observed, path: str, held: stamps.HeldDrive) -> bool:
    claim = observed.claim
    declared = claim.template.declared(path) if claim and claim.template else None
    if claim is None or declared is None:
        return False
    try:
        drafter = claim.sandbox if held.draft else None
        return (
            claims.hold(held.name, observed.drives.get(held.name), declared, claim.identity, drafter=drafter)
            != held
        )
    except Blocked:
        return True
