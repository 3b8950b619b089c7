"""DriveMerges: each is carried out once, as its creator."""

import time

import msgspec

from sandgate import changes, conditions, drafts, moments
from sandgate.files import Failure
from sandgate.models.base import Json
from sandgate.models.merge import LISTED_CONFLICTS, DriveMerge, MergeStatus
from sandgate.reasons import STALLING, Blocked, Reason
from sandgate_operator.agents.link import AgentError
from sandgate_operator.authorization import creator_rights
from sandgate_operator.controllers import sources
from sandgate_operator.drive_access import merges
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime import reporting
from sandgate_operator.runtime.context import Context

_POLL_SECONDS = {
    Reason.STORE_UNAVAILABLE: 3,
    Reason.AGENT_UNAVAILABLE: 3,
    Reason.SOURCE_DENIED: 30,
    Reason.DRIVE_NOT_FOUND: 30,
}
_REASONS = {403: Reason.SOURCE_DENIED, 404: Reason.DRIVE_NOT_FOUND, 503: Reason.STORE_UNAVAILABLE}


async def reconcile(context: Context, key: Key) -> float | None:
    table = context.cache.drive_merges
    item, merge = table.items.get(key), table.get(key)
    if item is None or merge is None:
        return None
    if "deletionTimestamp" in item["metadata"]:
        await reporting.remove_finalizer(context, table, item)
        return None
    status, blocked = reporting.status_of(item, MergeStatus), None
    ready = status.condition("Ready")
    if status.merged_at or (ready and ready.reason in STALLING - {Reason.INVALID_SPEC}):
        return None
    try:
        if isinstance(merge, Blocked):
            raise Blocked(merge.reason, merge.message)
        status, blocked = await _merge(context, item, merge)
    except Blocked as error:
        blocked = error
    except AgentError as error:
        blocked = Blocked(Reason.STORE_UNAVAILABLE, f"Cannot reach the Drives' data: {error}")
    except Failure as error:
        reason = (
            Reason.NOT_AS_REVIEWED if error.reason == Reason.NOT_AS_REVIEWED else _REASONS.get(error.code)
        )
        blocked = Blocked(reason or Reason.MERGE_REFUSED, f"Cannot merge: {error}.")
    await reporting.set_status(context, table, item, status, conditions.summary(blocked))
    return _POLL_SECONDS.get(blocked.reason) if blocked else None


async def _merge(context: Context, item: Json, merge: DriveMerge) -> tuple[MergeStatus, Blocked | None]:
    await sources.require_bound(context, item)
    meta, spec, origin = merge.metadata, merge.spec, creator_rights.origin_of(merge.metadata)
    user = {"user": origin.creator, "groups": origin.groups}
    labels = None if spec.labels is None else ",".join(f"{key}={value}" for key, value in spec.labels.items())
    merged = await merges.perform(context, meta.namespace, spec.into, spec.request(meta.uid), user, labels)
    summary = merged.summary
    if not summary.conflicts:
        return MergeStatus(
            merged_at=moments.text(time.time()), changes=summary.count, snapshot=summary.snapshot
        ), None
    listed = None
    if _is_open_to_all(merged):
        listed = [
            msgspec.json.decode(each, type=changes.Name).path[:1024]
            for each in summary.conflicts[:LISTED_CONFLICTS]
        ]
    message = (
        f"Both sides have changed {len(summary.conflicts):,} of the paths, so nothing was merged. "
        "To list them all, "
        f"run `sandgate drive merge {spec.source} {spec.into} --dry-run`; "
        "then create another with `prefer` or `exclude`."
    )
    return MergeStatus(conflict_count=len(summary.conflicts), conflicts=listed), Blocked(
        Reason.MERGE_CONFLICT, message
    )


def _is_open_to_all(merged: merges.Merged) -> bool:
    source, target = merged.source.drive, merged.target.drive
    if (draft := drafts.stamp_of(source.metadata.annotations)) is None:
        return not (source.spec.permissions or target.spec.permissions)
    guard = draft.guard
    is_open = guard.sharing.mode == "Shared" and not guard.labels and not any(guard.restricted.values())
    return is_open and draft.source == target.metadata.name and not target.spec.permissions
