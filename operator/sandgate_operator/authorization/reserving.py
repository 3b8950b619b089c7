"""Keeping a policy's `limits` while many requests, on both replicas, are admitted but not stored yet.

Each request notes what it takes in the policy's status, by compare-and-swap. A note is dropped by whoever
lists the objects afterwards and finds it stored. So reading the policy and then listing misses nothing.
"""

import asyncio
import contextlib
import time
import weakref

from sandgate import caps, names
from sandgate.models.base import Json
from sandgate.models.policy import PolicyStatus, Reservation
from sandgate_operator.authorization import protected_labels
from sandgate_operator.kube import api

_ATTEMPTS = 30
# Requests in one replica take turns, so that at most two compete for the swap.
_turns: weakref.WeakValueDictionary[str, asyncio.Lock] = weakref.WeakValueDictionary()


async def reserve(client: api.Api, new: Json, old: Json, *, dry_run: bool = False) -> str | None:
    """Returns why this Sandbox or Drive does not fit. Otherwise it has its share, until it is stored."""
    namespace, kind = new["metadata"]["namespace"], new["kind"]
    item = await client.find(api.POLICIES, namespace, names.POLICY_NAME)
    if not caps.is_capped(protected_labels.parse(item).limits, new, old):
        return None
    async with _turns.setdefault(namespace, asyncio.Lock()):
        for _ in range(_ATTEMPTS):
            item = await client.find(api.POLICIES, namespace, names.POLICY_NAME)
            if item is None or (limits := protected_labels.parse(item).limits) is None:
                return None
            stored = (await client.request("GET", api.OURS[kind].path(namespace)))["items"]
            reserved = caps.pending(reservations_in(item), kind, stored, now=time.time())
            if (why := caps.refusal(limits, new, old, stored, reserved)) or dry_run:
                return why
            if await _store(client, item, [*reserved, caps.reservation(new, now=time.time())]):
                return None
    return "too many requests compete for the policy's limits; try again"


async def settle(client: api.Api, item: Json) -> None:
    """Drop the notes of an object that exists, before it is deleted and so can no longer be found."""
    meta = item["metadata"]
    for _ in range(_ATTEMPTS):
        policy = await client.find(api.POLICIES, meta["namespace"], names.POLICY_NAME)
        before = reservations_in(policy) if policy else []
        after = caps.pending(before, item["kind"], [item], now=time.time())
        if policy is None or after == before or await _store(client, policy, after):
            return


def reservations_in(policy: Json) -> list[Reservation]:
    with contextlib.suppress(ValueError):
        return PolicyStatus.model_validate(policy.get("status", {})).reservations
    return []


async def _store(client: api.Api, policy: Json, reserved: list[Reservation]) -> bool:
    status = policy.get("status", {}) | {"reservations": [each.to_json() for each in reserved]}
    try:
        await client.replace(api.POLICIES, policy | {"status": status}, "/status")
    except api.ApiError as error:
        if not error.lost_a_race:
            raise
        return False
    return True
