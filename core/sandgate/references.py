"""What a fork or a snapshot copies from, and when that source has to wait for it.

A manifest names its source, and a name can outlive its object. So the source's UID goes into the origin
stamp: at admission, or when the operator first sees a source that came later. These functions read raw
objects, so that one which does not parse can still be deleted.
"""

from typing import NamedTuple

from msgspec.structs import replace

from sandgate import claims, names, stamps
from sandgate.models.base import Json
from sandgate.reasons import Blocked, Reason

# A copy with any other reason needs an edit or a right, and its source does not wait for that.
_TRANSIENT = frozenset(
    {
        Reason.SOURCE_NOT_READY,
        Reason.SOURCE_NOT_FOUND,
        Reason.DRIVE_NOT_FOUND,
        Reason.CHECKPOINT_FAILED,
        Reason.AGENT_UNAVAILABLE,
        Reason.STORE_UNAVAILABLE,
        Reason.RECONCILE_FAILED,
        Reason.DELETING,
    }
)
_FORK_SOURCES = {
    "Sandbox": {"sandbox": "Sandbox", "snapshot": "SandboxSnapshot"},
    "Drive": {"drive": "Drive", "snapshot": "DriveSnapshot"},
}
_SNAPSHOT_SOURCES = {
    "SandboxSnapshot": {"sandbox": "Sandbox"},
    "DriveSnapshot": {"drive": "Drive"},
    "DriveMerge": {"from": "Drive"},
}


class Reference(NamedTuple):
    kind: str
    name: str

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


def source_of(item: Json) -> Reference | None:
    kind, spec = item["kind"], item.get("spec", {})
    fields = _FORK_SOURCES.get(kind) or _SNAPSHOT_SOURCES.get(kind, {})
    stated = spec.get("source", {}) if kind in _FORK_SOURCES else spec
    return next((Reference(fields[field], stated[field]) for field in fields if field in stated), None)


def bound_to(origin: stamps.Origin, source: Json) -> stamps.Origin:
    token = source.get("spec", {}).get("restore", {}).get("token")
    return replace(origin, source_uid=source["metadata"]["uid"], source_restore=token)


def require_same(origin: stamps.Origin, reference: Reference, source: Json | None) -> None:
    """`source` is the object that has the name now."""
    if origin.source_uid is not None and (source is None or source["metadata"]["uid"] != origin.source_uid):
        raise deleted(reference)


def deleted(reference: Reference) -> Blocked:
    return Blocked(
        Reason.SOURCE_DELETED,
        f"{reference} was deleted before it could be copied. No other of that name takes its place: "
        "this object is empty, so create another.",
    )


def is_transient(reason: str | None) -> bool:
    return reason is None or reason in _TRANSIENT


def waits_for(item: Json, source: Json) -> bool:
    """Whether this fork or snapshot has yet to copy that source, and can be expected to."""
    try:
        origin = stamps.read(item["metadata"].get("annotations", {}), stamps.ORIGIN, stamps.Origin)
        if origin is None or _has_content(item):
            return False
    except Blocked:
        return False
    return (
        source_of(item) == (source["kind"], source["metadata"]["name"])
        and origin.source_uid in (None, source["metadata"]["uid"])
        and _is_reconciled(item)
        and is_transient(_reason(item))
    )


def precedes_restore(item: Json, source: Json) -> bool:
    """Whether the copy was asked for before the source's present `spec.restore` was."""
    origin = stamps.read(item["metadata"].get("annotations", {}), stamps.ORIGIN, stamps.Origin)
    token = source["spec"].get("restore", {}).get("token")
    return origin is not None and origin.source_uid is not None and origin.source_restore != token


def waits_to_restore(item: Json, snapshot: Json) -> bool:
    """Whether this Sandbox or Drive has yet to be rolled back to that snapshot."""
    wanted, status = item["spec"].get("restore", {}), item.get("status", {})
    if wanted.get("snapshot") != snapshot["metadata"]["name"] or wanted["token"] == status.get("restored"):
        return False
    return _is_reconciled(item) and _reason(item) not in (Reason.INVALID_SPEC, Reason.RESTORE_REFUSED)


def held_for(copies: list[Json]) -> Blocked:
    """Why an object that is being deleted is still there."""
    named = sorted(f"{each['kind']} {each['metadata']['name']}" for each in copies)
    return Blocked(Reason.DELETING, f"It stays until {', '.join(named[:5])} has copied it; see its status.")


def _has_content(item: Json) -> bool:
    meta, status = item["metadata"], item.get("status", {})
    if item["kind"] == "Sandbox":
        return claims.placement_of(meta["annotations"]).forked
    found = names.FOUND_LABEL in meta.get("labels", {})
    return (
        found
        or stamps.COPY in meta["annotations"]
        or not status.keys().isdisjoint(("takenAt", "store", "mergedAt"))
    )


def _is_reconciled(item: Json) -> bool:
    meta = item["metadata"]
    return "deletionTimestamp" not in meta or names.FINALIZER in meta.get("finalizers", ())


def _reason(item: Json) -> str | None:
    conditions = item.get("status", {}).get("conditions", ())
    return next((each["reason"] for each in conditions if each["type"] == "Ready"), None)
