"""A policy's `limits`: what each object uses of them, and whether a change fits.

These read raw objects, so that one which no longer parses still counts.
"""

import contextlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sandgate import quantities
from sandgate.models.base import Json
from sandgate.models.policy import Limits, Reservation

# The API server gives up on a request within a minute.
RESERVED_SECONDS = 65


class Use(NamedTuple):
    """What one object takes."""

    owner: str = ""
    sandboxes: int = 0
    running: int = 0
    storage: int = 0


def use_of(item: Json) -> Use:
    spec = item.get("spec", {})
    if not item or "deletionTimestamp" in item["metadata"]:
        return Use()
    if item["kind"] == "Sandbox":
        return Use(spec.get("owner", ""), sandboxes=1, running=int(not spec.get("paused")))
    # Otherwise a Drive could be filled, and its quota then lowered to make room for the next.
    return Use(storage=max(_quota(item) or 0, item.get("status", {}).get("usedBytes", 0)))


def _quota(drive: Json) -> int | None:
    with contextlib.suppress(KeyError, ValueError):
        return quantities.to_bytes(drive["spec"]["quota"])
    return None


def is_capped(limits: Limits | None, new: Json, old: Json) -> bool:
    """Whether this change takes more of something that has a limit. `old` is empty for a new object."""
    if limits is None:
        return False
    after, before = use_of(new), use_of(old)
    return (
        (limits.sandboxes_per_owner is not None and after.sandboxes > before.sandboxes)
        or (limits.running_per_owner is not None and after.running > before.running)
        or (limits.storage is not None and (after.storage > before.storage or _loses_quota(new, old)))
    )


def _loses_quota(new: Json, old: Json) -> bool:
    return new["kind"] == "Drive" and _quota(new) is None and (not old or _quota(old) is not None)


def pending(
    reservations: Iterable[Reservation], kind: str, stored: Sequence[Json], *, now: float
) -> list[Reservation]:
    """Those whose requests may still be stored. `stored` has every object of one kind, listed afterwards."""
    by_name = {each["metadata"]["name"]: each["metadata"] for each in stored}

    def is_stored(each: Reservation) -> bool:
        meta = by_name.get(each.name) if each.kind == kind else None
        return meta is not None and each.uid in ("", meta["uid"]) and meta["generation"] >= each.generation

    return [each for each in reservations if each.expires > now and not is_stored(each)]


def reservation(new: Json, *, now: float) -> Reservation:
    meta, use = new["metadata"], use_of(new)
    return Reservation(
        kind=new["kind"],
        name=meta["name"],
        uid=meta.get("uid", ""),
        generation=meta.get("generation", 1),
        owner=use.owner,
        running=bool(use.running),
        storage=use.storage,
        expires=int(now) + RESERVED_SECONDS,
    )


def refusal(
    limits: Limits, new: Json, old: Json, stored: Sequence[Json], reserved: Iterable[Reservation]
) -> str | None:
    """Why the change does not fit: the limit, the present use and the remedy."""
    name, after, before = new["metadata"]["name"], use_of(new), use_of(old)
    uses = {(each["metadata"]["name"], use.owner): use for each in stored if any(use := use_of(each))}
    for each in (each for each in reserved if each.kind == new["kind"]):
        known = uses.get((each.name, each.owner), Use())
        uses[each.name, each.owner] = Use(
            each.owner,
            int(each.kind == "Sandbox"),
            max(known.running, each.running),
            max(known.storage, each.storage),
        )
    own = uses.pop((name, after.owner), Use())
    if new["kind"] == "Drive":
        return _storage_refusal(
            limits, new, old, others=sum(each.storage for each in uses.values()), own=own.storage
        )
    others = [each for each in uses.values() if each.owner == after.owner]
    most, running = limits.sandboxes_per_owner, sum(each.running for each in others)
    if most is not None and after.sandboxes > before.sandboxes and not own.sandboxes and len(others) >= most:
        return (
            f"the policy's limits.sandboxesPerOwner is {most}, and {after.owner} has {len(others)}; "
            "delete one"
        )
    most = limits.running_per_owner
    if most is not None and after.running > before.running and not own.running and running >= most:
        return (
            f"the policy's limits.runningPerOwner is {most}, and {after.owner} has {running} running; "
            "pause one"
        )
    return None


def _storage_refusal(limits: Limits, new: Json, old: Json, *, others: int, own: int) -> str | None:
    if limits.storage is None:
        return None
    said = (
        f"the policy's limits.storage is {limits.storage}, "
        f"and Drives take {quantities.size_text(others + own)}"
    )
    if _loses_quota(new, old):
        return f"{said}; this one needs a quota"
    if others + (wanted := use_of(new).storage) > quantities.to_bytes(limits.storage) and wanted > own:
        return (
            f"{said}, which leaves no room for a quota of {quantities.size_text(wanted)}; lower it, "
            "or delete a Drive"
        )
    return None
