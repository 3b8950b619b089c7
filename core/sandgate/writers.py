"""Which Sandbox may write a Drive next.

Waiters are served oldest first. One that needs several Drives gets them only when all are free and
it is first in line for each, so no two can hold one each and wait for ever.
"""

import dataclasses
from collections.abc import Callable, Sequence


@dataclasses.dataclass(frozen=True)
class Contender:
    """A Sandbox that lacks nothing but its turn, or that is already writing."""

    uid: str
    name: str
    since: str
    wants: frozenset[str]
    has_pod: bool = False


def next_writer(
    drive: str,
    *,
    contenders: Callable[[str], Sequence[Contender]],
    holder: Callable[[str], str | None],
) -> Contender | None:
    """Who should hold `drive`, given each Drive's contenders and its present holder's UID."""

    def unobstructed(contender: Contender) -> bool:
        return all(holder(each) in (None, contender.uid) for each in contender.wants)

    def rank(contender: Contender) -> tuple[bool, bool, str, str]:
        # One that already holds some of its Drives goes first, or it and an older waiter would deadlock.
        holds_some = any(holder(each) == contender.uid for each in contender.wants)
        return not contender.has_pod, not holds_some, contender.since, contender.uid

    line = contenders(drive)
    current = next((each for each in line if each.uid == holder(drive)), None)
    if current is not None:
        return current if current.has_pod or unobstructed(current) else None

    first = min(line, key=rank, default=None)
    if first is None or first.has_pod:
        return first
    for other in first.wants - {drive}:
        if holder(other) != first.uid and (holder(other) or min(contenders(other), key=rank) != first):
            return None
    return first
