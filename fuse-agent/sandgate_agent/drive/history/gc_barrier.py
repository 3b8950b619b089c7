"""The ledger: how a collector learns of commits that are copied while it reads the roots one by one.

Without it a commit could move from a root not yet read to one already read, and be missed. A copier

1. reserves its destination, which every collector that begins later cancels;
2. reads its source through `carry`, which tells the collector that is already at work;
3. writes its destination, if the reservation still stands.

No step depends on time, so a copier or a collector may be frozen anywhere.
"""

import os
from collections.abc import Callable
from typing import Protocol, TypeVar

from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.store import cas_object


class _HasCommit(Protocol):
    @property
    def commit(self) -> head.Commit: ...


T = TypeVar("T")
Source = TypeVar("Source", bound=_HasCommit)

ATTEMPTS = 10
# A collector that died leaves its round open. Ending it for that one keeps the ledger small.
MAX_COPIED = 1000


class Ledger(cas_object.Revised, frozen=True, kw_only=True):
    turn: int = 0  # rises when a round begins, and when it ends
    collector: str | None = None
    marking: bool = False
    copied: tuple[bytes, ...] = ()  # the root pages of commits copied during the round


class Overtaken(Exception):
    """What was read may be out of date. Nothing that depends on it was written."""


def key(area: head.NamespaceLocation) -> str:
    return f"{area.prefix}ledger"


def persist(what: str, attempt: Callable[[], T]) -> T:
    for _ in range(ATTEMPTS):
        try:
            return attempt()
        except Overtaken:
            continue
    raise errors.StoreUnavailable(f"{what} was overtaken {ATTEMPTS} times by other work; try again")


def carry(area: head.NamespaceLocation, read: Callable[[], Source]) -> Source:
    """What `read` finds in a root. No collector that has begun will delete its commit. Raises `Overtaken`."""
    return carry_all(area, read, lambda found: [found.commit.root])


def carry_all(area: head.NamespaceLocation, read: Callable[[], T], roots_of: Callable[[T], list[bytes]]) -> T:
    """As `carry`, for a root with any number of commits."""
    before = _read(area)
    found = read()
    if before.marking:
        _cell(area).update(lambda old: _noted(old or Ledger(), before.turn, roots_of(found)))
    if _read(area).turn != before.turn:
        raise Overtaken
    return found


def begin(area: head.NamespaceLocation) -> str:
    """Open a round, in place of any other. Returns the collector's token."""
    token = os.urandom(16).hex()

    def decide(old: Ledger | None) -> Ledger:
        old = old or Ledger()
        if old.collector == token:
            return old
        return replace(old, turn=old.turn + 1, collector=token, marking=True, copied=())

    _cell(area).update(decide)
    return token


def end(area: head.NamespaceLocation, token: str) -> tuple[bytes, ...]:
    """Close the round, and return what was copied in it. Raises `Overtaken` if another has replaced it."""

    def decide(old: Ledger | None) -> Ledger:
        if old is None or old.collector != token:
            raise Overtaken
        return replace(old, turn=old.turn + 1, marking=False) if old.marking else old

    return _cell(area).update(decide).copied


def _noted(old: Ledger, turn: int, roots: list[bytes]) -> Ledger:
    new = [root for root in roots if root not in old.copied]
    if old.turn != turn or not new:
        return old
    if len(old.copied) >= MAX_COPIED:
        return Ledger(turn=old.turn + 1)
    return replace(old, copied=(*old.copied, *new))


def _read(area: head.NamespaceLocation) -> Ledger:
    return _cell(area).read() or Ledger()


def _cell(area: head.NamespaceLocation) -> cas_object.Cell[Ledger]:
    return cas_object.Cell(area.store, key(area), b"SGLG", Ledger, area.timeout)
