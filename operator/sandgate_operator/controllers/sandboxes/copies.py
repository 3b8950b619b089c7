"""Copying a Sandbox, for a SandboxSnapshot or a fork, if the requester may enter it."""

from sandgate import access, checkpoints, claims, forks, stamps
from sandgate.models.base import Metadata
from sandgate.models.snapshot import SandboxSnapshot
from sandgate.reasons import Blocked, Reason
from sandgate_operator.authorization import creator_rights, root_filesystems
from sandgate_operator.controllers.sandboxes import checkpointing
from sandgate_operator.runtime.context import Context


def stored_in_snapshot(context: Context, namespace: str, name: str) -> stamps.Copy:
    snapshot = context.cache.sandbox_snapshots.get((namespace, name))
    if not isinstance(snapshot, SandboxSnapshot):
        raise Blocked(Reason.SOURCE_NOT_FOUND, f"SandboxSnapshot {name} does not exist.")
    copy = stamps.read(snapshot.metadata.annotations, stamps.COPY, stamps.Copy)
    if copy is None:
        raise Blocked(Reason.SOURCE_NOT_READY, f"SandboxSnapshot {name} has not been taken yet.")
    return copy


async def of_snapshot(context: Context, requester: Metadata, name: str) -> stamps.Copy:
    copy = stored_in_snapshot(context, requester.namespace, name)
    source = context.cache.sandboxes.get((requester.namespace, copy.sandbox))
    await creator_rights.require_entry(
        context, requester, copy.sandbox, root_filesystems.guards_of_copy(copy, source)
    )
    return copy


def source_named(context: Context, namespace: str, name: str) -> claims.Stamped:
    source = context.cache.sandboxes.get((namespace, name))
    if not isinstance(source, claims.Stamped) or source.sandbox.metadata.deletion_timestamp:
        raise Blocked(Reason.SOURCE_NOT_FOUND, f"Sandbox {name} does not exist, or is not valid.")
    return source


async def of_sandbox(context: Context, requester: Metadata, name: str) -> stamps.Copy:
    source = source_named(context, requester.namespace, name)
    await creator_rights.require_entry(context, requester, name, [forks.guard_of(source)])
    copy = forks.copy_of(source, _current_checkpoint(context, source, purpose=requester.uid))
    # Check again, because access may have been narrower at the moment when the files were read.
    await creator_rights.require_entry(context, requester, name, [copy.guard])
    return copy


def _current_checkpoint(context: Context, source: claims.Stamped, *, purpose: str) -> checkpoints.Checkpoint:
    sandbox, placement, placed = source.sandbox, source.placement, source.placement.pod
    meta, found = sandbox.metadata, None
    if source.wanted_restore or source.template is None or placement.held:
        pass
    elif placed is None and placement.checkpoint is not None:
        restricted = access.restrictions(sandbox, source.template)
        found = checkpoints.as_present(placement.checkpoint, access.sharing(sandbox), restricted)
    elif placed is not None and not placed.retiring and _has_started(context, placed):
        taken = context.checkpoint_jobs.take(
            context.agents.require(placed.node),
            (meta.namespace, meta.name),
            placed.uid,
            purpose=purpose,
            while_running=Blocked(Reason.SOURCE_NOT_READY, f"Sandbox {meta.name} is being checkpointed."),
        )
        found = checkpointing.with_pod_details(context, taken, placed)
    if found is None:
        raise Blocked(Reason.SOURCE_NOT_READY, f"Sandbox {meta.name} has to run, or be paused after running.")
    return found


def _has_started(context: Context, placed: stamps.PlacedPod) -> bool:
    report = context.agents.require(placed.node).reports.get(placed.uid) if placed.node else None
    return report is not None and all(
        each.phase in ("Running", "Failed") and name in placed.images
        for name, each in report.workspaces.items()
    )
