"""What Sandboxes and their owners use, as the data API's `usage` answers it."""

import collections
from collections.abc import Iterable, Mapping

import msgspec


class PodUsage(msgspec.Struct, frozen=True, kw_only=True):
    """As an agent measures it."""

    # In cores, over the last moment.
    cpu: float
    # Without the cached files that the kernel would drop first, as `kubectl top` counts it.
    memory: int


class SandboxUsage(msgspec.Struct, frozen=True, kw_only=True, rename="camel"):
    name: str
    owner: str
    running: bool
    # None if it has no pod, or that pod's agent did not answer.
    cpu: float | None = None
    memory: int | None = None
    # Its last checkpoint, and the Drives that it writes.
    checkpoint: int = 0
    drives: int = 0
    last_activity: str | None = None


class OwnerUsage(msgspec.Struct, frozen=True, kw_only=True, rename="camel"):
    owner: str
    sandboxes: int
    running: int
    cpu: float
    memory: int
    # Their Sandboxes' checkpoints, and the Drives that they own.
    checkpoints: int
    drives: int


class Usage(msgspec.Struct, frozen=True, kw_only=True, rename="camel"):
    sandboxes: tuple[SandboxUsage, ...]
    owners: tuple[OwnerUsage, ...]
    # What the Drives take of the policy's `limits.storage`, and that limit.
    storage: int
    storage_limit: int | None = None
    # The nodes that did not answer.
    unmeasured: tuple[str, ...] = ()


def by_owner(sandboxes: Iterable[SandboxUsage], drives: Mapping[str, int]) -> tuple[OwnerUsage, ...]:
    """`drives` has the bytes in each owner's Drives."""
    owned: dict[str, list[SandboxUsage]] = collections.defaultdict(list, {owner: [] for owner in drives})
    for each in sandboxes:
        owned[each.owner].append(each)
    return tuple(
        OwnerUsage(
            owner=owner,
            sandboxes=len(theirs),
            running=sum(each.running for each in theirs),
            cpu=round(sum(each.cpu or 0 for each in theirs), 3),
            memory=sum(each.memory or 0 for each in theirs),
            checkpoints=sum(each.checkpoint for each in theirs),
            drives=drives.get(owner, 0),
        )
        for owner, theirs in sorted(owned.items())
    )
