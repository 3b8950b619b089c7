"""Copying a Sandbox, for a SandboxSnapshot or a fork, if the requester may enter it."""

from sandgate import access, assignment, checkpoints, claims, forks, references, sandbox_lifecycle, stamps
from sandgate.models.base import Json, Metadata
from sandgate.models.snapshot import SandboxSnapshot
from sandgate.reasons import Blocked, Reason
from sandgate_operator.authorization import creator_rights, root_filesystems
from sandgate_operator.controllers import sources
from sandgate_operator.controllers.sandboxes import checkpointing
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context


def stored_in_snapshot(context: Context, namespace: str, name: str) -> stamps.Copy:
    snapshot = context.cache.sandbox_snapshots.get((namespace, name))
    if not isinstance(snapshot, SandboxSnapshot):
        raise Blocked(Reason.SOURCE_NOT_FOUND, f"SandboxSnapshot {name} does not exist.")
    copy = stamps.read(snapshot.metadata.annotations, stamps.COPY, stamps.Copy)
    if copy is None:
        raise Blocked(Reason.SOURCE_NOT_READY, f"SandboxSnapshot {name} has not been taken yet.")
    return copy


async def of_snapshot(context: Context, item: Json, requester: Metadata, name: str) -> stamps.Copy:
    await sources.require_bound(context, item)
    copy = stored_in_snapshot(context, requester.namespace, name)
    source = context.cache.sandboxes.get((requester.namespace, copy.sandbox))
    await creator_rights.require_entry(
        context, requester, copy.sandbox, root_filesystems.guards_of_copy(copy, source)
    )
    return copy


def source_named(context: Context, namespace: str, name: str) -> claims.Stamped:
    source = context.cache.sandboxes.get((namespace, name))
    if not isinstance(source, claims.Stamped):
        raise Blocked(Reason.SOURCE_NOT_FOUND, f"Sandbox {name} does not exist, or is not valid.")
    return source


def has_files(context: Context, key: Key) -> bool:
    claim = context.cache.sandboxes.get(key)
    if not isinstance(claim, claims.Stamped):
        return False
    report, answers = _news(context, claim)
    return sandbox_lifecycle.has_files(claim, report, agent_answers=answers)


async def of_sandbox(context: Context, item: Json, requester: Metadata, name: str) -> stamps.Copy:
    """`item` is the fork or the snapshot, and `requester` its metadata."""
    await sources.require_bound(context, item)
    key, source = (requester.namespace, name), source_named(context, requester.namespace, name)
    follows_restore = not references.precedes_restore(item, context.cache.sandboxes.items[key])
    await creator_rights.require_entry(context, requester, name, [forks.guard_of(source)])
    if follows_restore and _is_being_restored(context, source):
        raise Blocked(Reason.SOURCE_NOT_READY, f"Sandbox {name} is being restored.")
    copy = forks.copy_of(source, _current_checkpoint(context, source, purpose=requester.uid))
    # Check again, because access may have been narrower at the moment when the files were read.
    await creator_rights.require_entry(context, requester, name, [copy.guard])
    return copy


def _is_being_restored(context: Context, source: claims.Stamped) -> bool:
    """A restore that cannot happen does not count, or a copy would wait for it for ever."""
    wanted, meta = source.wanted_restore, source.sandbox.metadata
    try:
        return bool(
            wanted and stored_in_snapshot(context, meta.namespace, wanted.snapshot).sandbox_uid == meta.uid
        )
    except Blocked:
        return False


def _current_checkpoint(context: Context, source: claims.Stamped, *, purpose: str) -> checkpoints.Checkpoint:
    sandbox, stored, placed = source.sandbox, source.placement.checkpoint, source.placement.pod
    meta, (report, answers) = sandbox.metadata, _news(context, source)
    how, taken = sandbox_lifecycle.how_to_copy(source, report, agent_answers=answers), None
    if how == "take" and placed is not None:
        taken = context.checkpoint_jobs.take(
            context.agents.require(placed.node),
            (meta.namespace, meta.name),
            placed.uid,
            purpose=purpose,
            while_running=Blocked(Reason.SOURCE_NOT_READY, f"Sandbox {meta.name} is being checkpointed."),
        )
        if found := checkpointing.with_pod_details(context, taken, placed):
            return found
    if how != "wait" and taken is None and stored is not None and source.template is not None:
        restricted = access.restrictions(sandbox, source.template)
        return checkpoints.as_present(stored, access.sharing(sandbox), restricted)
    raise Blocked(Reason.SOURCE_NOT_READY, f"Sandbox {meta.name} has to run, or be paused after running.")


def _news(context: Context, claim: claims.Stamped) -> tuple[assignment.Report | None, bool]:
    """The report on its pod, and whether that pod's agent answers."""
    placed = claim.placement.pod
    link = context.agents.find(placed.node) if placed else None
    return link.reports.get(placed.uid) if link and placed else None, link is not None
