"""From a pod's terms to its worker's configuration."""

from collections.abc import Collection, Mapping

import msgspec

from sandgate import assignment, audit, secrets, storage
from sandgate_agent.audit import spool
from sandgate_agent.node.containers.containers import Container
from sandgate_agent.node.host.context import NodeContext
from sandgate_agent.node.host.layout import CGROUPS, Layout
from sandgate_agent.protocol import messages
from sandgate_agent.system import disk_space


def audit_spec(terms: assignment.Terms, layout: Layout) -> messages.AuditSpec:
    claim = terms.required_claim
    owner = audit.owner_digest(claim.sharing.owner)
    file = spool.file_of(layout.audit, audit.Source(terms.namespace, claim.sandbox, claim.sandbox_uid, owner))
    return messages.AuditSpec(
        file=str(file),
        namespace=terms.namespace,
        sandbox=claim.sandbox,
        level=claim.audit,
        commands=str(layout.pod(terms.pod_uid).commands),
    )


def build(
    assigned: assignment.Assignment,
    containers: Mapping[str, Container],
    node: NodeContext,
    *,
    labels: Mapping[str, str],
    withhold_private: bool,
) -> messages.Configure:
    """The configuration that the worker should have now.

    A mount stays empty until its workspace's container has started, because only then is the image's user
    known.
    """
    terms = assigned.terms
    volumes: list[messages.DataVolume | messages.RunVolume] = []
    for index, mount in enumerate(terms.mounts):
        directory, owner = assignment.mount_volume(index), containers.get(mount.owner)
        volumes.append(
            messages.DataVolume(
                directory=directory,
                mount_path=mount.path,
                uid=owner.uid if owner else 0,
                gid=owner.gid if owner else 0,
                drive=_drive_spec(terms, mount.drive, directory, node, labels)
                if owner and terms.claim
                else None,
                layers=mount.layers,
            )
        )
    for index, workspace in enumerate(terms.workspaces):
        files = secrets.run_files(
            assigned.secrets,
            assigned.token,
            restricted=workspace.restricted,
            lockdown=workspace.lockdown,
            withhold_private=withhold_private,
        )
        volumes.append(
            messages.RunVolume(directory=assignment.run_volume(index), files=files if terms.claim else {})
        )
    return messages.Configure(
        volumes=tuple(volumes),
        audit=audit_spec(terms, node.layout) if terms.claim else None,
        expected_store=None if terms.claim else node.store_service.store_url,
        scratch_dir=None if terms.claim else str(node.layout.pod(terms.pod_uid).scratch),
        watchers=messages.Watchers(
            mount=str(node.layout.pod(terms.pod_uid).mount), cgroups=str(CGROUPS), pod_uid=terms.pod_uid
        ),
        resend=node.settings.resend_requests,
    )


def _drive_spec(
    terms: assignment.Terms,
    bound: assignment.BoundDrive | None,
    directory: str,
    node: NodeContext,
    labels: Mapping[str, str],
) -> messages.DriveSpec:
    layout, settings = node.layout, node.settings
    pod_paths = layout.pod(terms.pod_uid)
    return messages.DriveSpec(
        store_url=node.store_service.store_url if bound else pod_paths.private_store.as_uri(),
        namespace=terms.namespace,
        name=bound.name if bound else directory,
        state_dir=str(pod_paths.journals / bound.name if bound else pod_paths.unbound / directory),
        cache_dir=str(layout.cache),
        cache_limit=settings.cache_limit,
        journal_limit=settings.journal_limit,
        disk_reserve=disk_space.RESERVE,
        private=not bound,
        writable=bound.grant.writable if bound else True,
        holder=storage.holder(terms.required_claim.sandbox, terms.pod_uid),
        scope=bound.grant.path if bound else "/",
        claimant=messages.Claimant(drive_uid=bound.uid, labels=dict(labels)) if bound else None,
        quota=bound.quota if bound else None,
        durability=bound.durability if bound else "Node",
        sandbox_uid=terms.required_claim.sandbox_uid if bound else None,
        draft_of=messages.DraftOf(name=source.name, uid=source.uid)
        if bound and (source := bound.draft_of)
        else None,
    )


def data_volumes(configured: messages.Configure | None) -> list[messages.DataVolume]:
    return [
        each for each in (configured.volumes if configured else ()) if isinstance(each, messages.DataVolume)
    ]


def unbound_paths(terms: assignment.Terms) -> dict[str, str]:
    """The declared paths that have no Drive, by volume."""
    return {
        assignment.mount_volume(index): each.path for index, each in enumerate(terms.mounts) if not each.drive
    }


def rules_change(before: messages.Configure, after: messages.Configure) -> bool:
    """Whether the path rules change on a volume that has a Drive behind it."""
    return any(
        old.drive and old.layers != new.layers
        for old, new in zip(data_volumes(before), data_volumes(after), strict=True)
    )


def after_failures(
    before: messages.Configure | None, asked: messages.Configure, *, failed: Collection[str]
) -> messages.Configure:
    """The configuration after the worker has answered: a volume that failed keeps its earlier one."""
    pairs = zip((before or asked).volumes, asked.volumes, strict=True)
    return msgspec.structs.replace(
        asked, volumes=tuple(old if old.directory in failed else new for old, new in pairs)
    )


def features(terms: assignment.Terms) -> messages.Features:
    none = messages.Features.NONE
    return (messages.Features.IDMAP if terms.user_namespace else none) | (
        messages.Features.WRITE_CACHE if terms.write_cache else none
    )
