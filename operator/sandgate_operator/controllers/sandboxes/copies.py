"""SandboxSnapshots, and the copy of a Sandbox that a snapshot or a fork starts from."""

from sandgate import access, checkpoints, claims, forks, stamps
from sandgate.models.base import Metadata
from sandgate.models.snapshot import SandboxSnapshot
from sandgate.reasons import Blocked, Reason
from sandgate_operator.authorization import creator_rights, root_filesystems
from sandgate_operator.controllers.sandboxes import checkpointing
from sandgate_operator.runtime.context import Context


def in_snapshot(context: Context, namespace: str, name: str) -> stamps.Copy:
    snapshot = context.cache.sandbox_snapshots.get((namespace, name))
    if not isinstance(snapshot, SandboxSnapshot):
        raise Blocked(Reason.SOURCE_NOT_FOUND, f"SandboxSnapshot {name} does not exist.")
    copy = stamps.read(snapshot.metadata.annotations, stamps.COPY, stamps.Copy)
    if copy is None:
        raise Blocked(Reason.SOURCE_NOT_READY, f"SandboxSnapshot {name} has not been taken yet.")
    return copy


async def of_snapshot(context: Context, asker: Metadata, name: str) -> stamps.Copy:
    copy = in_snapshot(context, asker.namespace, name)
    source = context.cache.sandboxes.get((asker.namespace, copy.sandbox))
    await creator_rights.require_entry(context, asker, copy.sandbox, root_filesystems.of_copy(copy, source))
    return copy


def source_named(context: Context, namespace: str, name: str) -> claims.Stamped:
    source = context.cache.sandboxes.get((namespace, name))
    if not isinstance(source, claims.Stamped) or source.sandbox.metadata.deletion_timestamp:
        raise Blocked(Reason.SOURCE_NOT_FOUND, f"Sandbox {name} does not exist, or is not valid.")
    return source


async def of_sandbox(context: Context, asker: Metadata, name: str) -> stamps.Copy:
    source = source_named(context, asker.namespace, name)
    await creator_rights.require_entry(context, asker, name, [forks.guard_of(source)])
    copy = forks.copy_of(source, _present_state(context, source, purpose=asker.uid))
    # The door may have been narrower while the files were read.
    await creator_rights.require_entry(context, asker, name, [copy.guard])
    return copy


def _present_state(context: Context, source: claims.Stamped, *, purpose: str) -> checkpoints.Checkpoint:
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
            meanwhile=Blocked(Reason.SOURCE_NOT_READY, f"Sandbox {meta.name} is being checkpointed."),
        )
        found = checkpointing.completed(context, taken, placed)
    if found is None:
        raise Blocked(Reason.SOURCE_NOT_READY, f"Sandbox {meta.name} has to run, or be paused after running.")
    return found


def _has_started(context: Context, placed: stamps.PlacedPod) -> bool:
    report = context.agents.require(placed.node).reports.get(placed.uid) if placed.node else None
    return report is not None and all(
        each.phase in ("Running", "Failed") and name in placed.images
        for name, each in report.workspaces.items()
    )
