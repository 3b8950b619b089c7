"""From a Sandbox object to its identity, its template, its grants and its pod's terms."""

import dataclasses
from collections.abc import Collection, Mapping

import msgspec

from sandgate import access, assignment, drafts, identity, permissions, quantities, stamps
from sandgate.models.base import rules_of
from sandgate.models.drive import Drive, DriveSpec
from sandgate.models.egress import Egress
from sandgate.models.sandbox import Restore, Sandbox
from sandgate.models.template import Lockdown, TemplateSpec, VolumeMount, Workspace, permission_bits
from sandgate.reasons import Blocked, Reason
from sandgate.rules.types import Layer


@dataclasses.dataclass(frozen=True)
class Stamped:
    """A Sandbox with its stamps read."""

    sandbox: Sandbox
    origin: stamps.Origin
    # None until the template exists.
    template: TemplateSpec | None
    placement: stamps.Placement

    @classmethod
    def of(cls, sandbox: Sandbox) -> "Stamped":
        annotations = sandbox.metadata.annotations
        origin = stamps.read(annotations, stamps.ORIGIN, stamps.Origin)
        if origin is None or sandbox.spec.owner is None:
            raise Blocked(Reason.INVALID_SPEC, "This Sandbox never passed admission; create another.")
        copy = stamps.read(annotations, stamps.TEMPLATE, stamps.TemplateCopy)
        return cls(sandbox, origin, copy.spec() if copy else None, placement_of(annotations))

    @property
    def identity(self) -> dict[str, str]:
        return identity_of(self.sandbox, self.origin.labels)

    @property
    def wanted_restore(self) -> Restore | None:
        wanted = self.sandbox.spec.restore
        return wanted if wanted and wanted.token != self.placement.restored else None

    @property
    def wants_pod(self) -> bool:
        spec = self.sandbox.spec
        has_files = (spec.source is None or self.placement.forked) and not self.placement.held
        return has_files and not spec.paused and self.sandbox.metadata.deletion_timestamp is None


def placement_of(annotations: Mapping[str, str]) -> stamps.Placement:
    return stamps.read(annotations, stamps.PLACEMENT, stamps.Placement) or stamps.Placement()


def identity_of(sandbox: Sandbox, frozen: Mapping[str, str]) -> dict[str, str]:
    return identity.labels(
        frozen,
        namespace=sandbox.metadata.namespace,
        name=sandbox.metadata.name,
        template=sandbox.spec.template,
        owner=sandbox.spec.owner or "",
    )


def permissions_of(spec: DriveSpec) -> tuple[permissions.Permission, ...]:
    return tuple(
        permissions.Permission(rule.labels, rule.mode or "read-write", rule.path or "/")
        for rule in spec.permissions or ()
    )


def with_live_rules(kept: TemplateSpec, live: TemplateSpec) -> TemplateSpec:
    """The Sandbox's copy with the live template's `acls` and `hosts`. A removed path keeps its rules."""
    mounts = [
        mount.model_copy(update={"acls": (live.declared(mount.mount_path) or mount).acls})
        for mount in kept.volume_mounts
    ]
    stated = {each.name: each.egress for each in live.workspaces}
    workspaces = [_with_live_hosts(each, stated.get(each.name)) for each in kept.workspaces]
    return kept.model_copy(update={"volume_mounts": mounts, "workspaces": workspaces})


def _with_live_hosts(kept: Workspace, live: Egress | None) -> Workspace:
    hosts, egress = live.hosts if live else None, kept.egress
    if (hosts is None and not kept.has_hosts) or (kept.restriction and kept.restriction.lifetime == "ALWAYS"):
        return kept
    # With its first `hosts`, a workspace that could reach any address takes the live `cidrs` as well.
    is_open = egress is None or (egress.cidrs is None and egress.ports is not None)
    egress = live if is_open and hosts is not None else egress
    egress = (egress or Egress()).model_copy(update={"hosts": hosts or []})
    lockdown = kept.lockdown or Lockdown.model_validate(
        {"accessibleSecrets": ["*"], "allowIdentityToken": True}
    )
    return kept.model_copy(update={"lockdown": lockdown.model_copy(update={"egress": egress})})


def grant_at(declared: VolumeMount, drive: Drive, labels: Mapping[str, str]) -> permissions.Grant:
    """What a new mount of this Drive at this path would get."""
    granted = permissions.grant(permissions_of(drive.spec), labels)
    if granted is None:
        raise Blocked(
            Reason.MOUNT_DENIED,
            f"No rule in the permissions of Drive {drive.metadata.name} matches this Sandbox's identity; "
            f"ask its owner, {drive.spec.owner}, to add one. Relabelling a Sandbox changes nothing.",
        )
    return permissions.Grant(granted.writable and not declared.read_only, granted.path)


def draft_fault(declared: VolumeMount) -> str | None:
    if declared.read_only:
        return (
            f"the template declares {declared.mount_path} readOnly, so it can have no draft; remove `draft`"
        )
    return None


def access_mode_fault(declared: VolumeMount | None, drive: Drive, *, draft: bool = False) -> str | None:
    name, mode = drive.metadata.name, drive.spec.access_mode
    if stamps.DRAFT in drive.metadata.annotations:
        return f"Drive {name} is a draft, which only its own Sandbox mounts; merge it, or draft on its source"
    if mode == "RWX":
        return f"Drive {name} is RWX, which is never mounted; use an RWO or ROX Drive"
    if mode == "ROX" and declared is not None and not (declared.read_only or draft):
        return f"Drive {name} is ROX but {declared.mount_path} is writable; mount it at a readOnly path"
    return None


def grants(claim: Stamped, drives: Mapping[str, Drive | Blocked]) -> dict[str, stamps.HeldDrive]:
    """What a new pod would get, by mount point. `drives` has a Blocked for one that is unreadable."""
    spec = claim.sandbox.spec
    if claim.template is None:
        raise Blocked(
            Reason.TEMPLATE_NOT_FOUND, f"SandboxTemplate {spec.template} does not exist; create it."
        )
    held = {}
    for index, mount in enumerate(spec.mounts):
        declared = claim.template.declared(mount.mount_point)
        if declared is None:
            fault = undeclared(mount.mount_point, spec.template, claim.template)
            raise Blocked(
                Reason.INVALID_CLAIM, f"spec.mounts[{index}].mountPoint: {fault}, in a new Sandbox."
            )
        if mount.drive is not None:
            held[mount.mount_point] = hold(
                mount.drive,
                drives.get(mount.drive),
                declared,
                claim.identity,
                drafter=claim.sandbox if mount.draft else None,
            )
    return held


def undeclared(path: str, name: str, template: TemplateSpec) -> str:
    declared = [each.mount_path for each in template.volume_mounts]
    remedy = f"use {' or '.join(declared)}" if declared else "use a template with volumeMounts"
    return f"template {name} does not declare {path!r}; {remedy}"


def require_turn(
    sandbox: Sandbox,
    held: Mapping[str, stamps.HeldDrive],
    drives: Mapping[str, Drive | Blocked],
    *,
    due: Collection[str] = (),
) -> None:
    """Raise unless every Drive is in the store, and each to be written is this Sandbox's or `due` to it."""
    wanted = [(each, drive) for each in held.values() if isinstance(drive := drives[each.name], Drive)]
    for each, drive in wanted:
        writer = drive.status.writer
        if each.grant.writable and writer is not None and writer.uid != sandbox.metadata.uid:
            raise Blocked(
                Reason.DRIVE_IN_USE,
                f"Drive {each.name} is held by Sandbox {writer.sandbox}. Waiters are served in order; "
                "to read it meanwhile, mount it at a readOnly path.",
            )
    for each, drive in wanted:
        restoring = drive.spec.restore is not None and drive.spec.restore.token != drive.status.restored
        if not drive.is_("Stored") or (restoring and each.grant.writable):
            ready = drive.status.condition("Ready")
            raise Blocked(
                Reason.DRIVE_NOT_READY,
                f"Drive {each.name} is not ready. {ready.message if ready else ''}".strip(),
            )
        if each.grant.writable and drive.status.writer is None and each.name not in due:
            raise Blocked(Reason.AWAITING_TURN, f"Drive {each.name} is free, and goes to its oldest waiter.")


def hold(
    name: str,
    drive: Drive | Blocked | None,
    declared: VolumeMount,
    labels: Mapping[str, str],
    *,
    drafter: Sandbox | None = None,
) -> stamps.HeldDrive:
    """`drafter` is the Sandbox, if the mount has `draft: true`."""
    if drive is None:
        raise Blocked(Reason.DRIVE_NOT_FOUND, f"Drive {name} does not exist; create it.")
    if isinstance(drive, Blocked):
        raise Blocked(Reason.DRIVE_NOT_READY, f"Drive {name} is not valid: {drive.message}")
    if drive.metadata.deletion_timestamp:
        raise Blocked(Reason.DRIVE_NOT_FOUND, f"Drive {name} is being deleted; create it again afterwards.")
    fault = access_mode_fault(declared, drive, draft=drafter is not None)
    if fault := fault or (draft_fault(declared) if drafter else None):
        raise Blocked(Reason.INVALID_CLAIM, f"{fault}.")
    grant = grant_at(declared, drive, labels)
    if drafter is None:
        return stamps.HeldDrive(name, drive.metadata.uid, grant)
    draft = drafts.name_of(drafter.metadata, drive.metadata, grant.path)
    return stamps.HeldDrive(name, drive.metadata.uid, permissions.Grant(False, grant.path), draft)


def environment(sandbox: Sandbox, workspace: Workspace) -> dict[str, str]:
    """A restricted workspace ignores the Sandbox's `env`, which could hijack a process that holds secrets."""
    trusted_only = workspace.restriction is not None and not access.has_left(sandbox, workspace)
    return workspace.variables | {
        each.name: each.value for each in (() if trusted_only else sandbox.spec.env)
    }


def terms(
    sandbox: Sandbox,
    template: TemplateSpec,
    pod: stamps.PlacedPod,
    *,
    drives: Mapping[str, DriveSpec],
    pod_variables: Mapping[str, Collection[str]],
    secrets_version: str,
) -> assignment.Terms:
    restricted, sharing = access.restrictions(sandbox, template), access.sharing(sandbox)
    workspaces = tuple(
        assignment.Workspace(
            name=workspace.name,
            command=tuple(workspace.command),
            restricted=restricted[workspace.name],
            lifetime=workspace.restriction.lifetime if workspace.restriction else None,
            lockdown=access.lockdown(sandbox, workspace),
            logged=sharing.mode == "Shared" and workspace.restriction is None,
            proxied=workspace.has_hosts or msgspec.UNSET,
            env=dict.fromkeys(pod_variables.get(workspace.name, ())) | environment(sandbox, workspace),
            files=tuple(
                assignment.File(path=file.path, content=file.content, mode=permission_bits(file.mode))
                for file in workspace.system.files
            ),
        )
        for workspace in template.workspaces
    )
    mounts = tuple(
        assignment.Mount(
            path=declared.mount_path,
            workspaces=tuple(template.workspaces_of(declared)),
            drive=_bound(pod.drives.get(declared.mount_path), drives),
            layers=layers(sandbox, declared),
        )
        for declared in template.volume_mounts
    )
    meta = sandbox.metadata
    return assignment.Terms(
        namespace=meta.namespace,
        pod_uid=pod.uid,
        mounts=mounts,
        workspaces=workspaces,
        claim=assignment.Claim(
            sandbox=meta.name,
            sandbox_uid=meta.uid,
            audit=sandbox.spec.audit,
            sharing=sharing,
            secrets_version=secrets_version,
        ),
        ports=_ports(template),
        grace_seconds=template.pod.termination_grace_period_seconds or 30,
        user_namespace=_user_namespace(template),
        write_cache=template.write_cache or msgspec.UNSET,
    )


def idle_terms(
    template: TemplateSpec, pooled: assignment.Pooled, *, namespace: str, pod_uid: str
) -> assignment.Terms:
    """Enough to start the containers, with empty mounts."""
    return assignment.Terms(
        namespace=namespace,
        pod_uid=pod_uid,
        pooled=pooled,
        mounts=tuple(
            assignment.Mount(path=each.mount_path, workspaces=tuple(template.workspaces_of(each)))
            for each in template.volume_mounts
        ),
        workspaces=tuple(
            assignment.Workspace(name=each.name, logged=False, proxied=each.has_hosts or msgspec.UNSET)
            for each in template.workspaces
        ),
        ports=_ports(template),
        user_namespace=_user_namespace(template),
        write_cache=template.write_cache or msgspec.UNSET,
    )


def _user_namespace(template: TemplateSpec) -> bool | msgspec.UnsetType:
    return template.pod.host_users is False or msgspec.UNSET


def _ports(template: TemplateSpec) -> tuple[assignment.Port, ...]:
    return tuple(
        assignment.Port(number=port.container_port, protocol=port.protocol)
        for each in template.workspaces
        for port in each.ports
    )


def _bound(held: stamps.HeldDrive | None, drives: Mapping[str, DriveSpec]) -> assignment.BoundDrive | None:
    if held is None:
        return None
    spec = drives.get(held.name) or DriveSpec()
    quota = None if spec.quota is None else quantities.to_bytes(spec.quota)
    bound = assignment.BoundDrive(
        name=held.name, uid=held.uid, grant=held.grant, quota=quota, durability=spec.durability
    )
    if held.draft is None:
        return bound
    return msgspec.structs.replace(
        bound,
        name=held.draft,
        uid=drafts.stored_uid(held.draft),
        grant=permissions.Grant(writable=True, path=held.grant.path),
        draft_of=assignment.DraftOf(name=held.name, uid=held.uid),
    )


def layers(sandbox: Sandbox, declared: VolumeMount) -> tuple[Layer, ...]:
    mount = sandbox.spec.mount_at(declared.mount_path)
    authors = (("template", declared.acls), ("sandbox", mount.acls if mount else None))
    return tuple(Layer(name, rules_of(acls)) for name, acls in authors if acls is not None)
