"""The GC barrier: how a collector learns of commits that are copied while it reads the roots one by one.

Without it a commit could move from a root not yet read to one already read, and be missed. A copier

1. reserves its destination, which every collector that begins later cancels;
2. reads its source through `protect`, which tells the collector that is already at work;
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
# A collector that died leaves its round open. After this many copies a copier ends the round, so that the
# barrier stays small.
MAX_COPIED = 1000


class Barrier(cas_object.Versioned, frozen=True, kw_only=True):
    """A namespace's present round of collection. It is stored under the key `ledger`."""

    turn: int = 0  # rises when a round begins, and when it ends
    collector: str | None = None
    marking: bool = False
    copied: tuple[bytes, ...] = ()  # the root pages of commits copied during the round


class Overtaken(Exception):
    """What was read may be out of date. Nothing that depends on it was written."""


def key(location: head.NamespaceLocation) -> str:
    return f"{location.prefix}ledger"


def retry(what: str, attempt: Callable[[], T]) -> T:
    """Repeat `attempt` while it raises `Overtaken`, up to `ATTEMPTS` times."""
    for _ in range(ATTEMPTS):
        try:
            return attempt()
        except Overtaken:
            continue
    raise errors.StoreUnavailable(f"{what} was overtaken {ATTEMPTS} times by other work; try again")


def protect(location: head.NamespaceLocation, read: Callable[[], Source]) -> Source:
    """Call `read` on a root, and keep a running collector from deleting the commit that it finds.

    Raises `Overtaken` if a round began or ended meanwhile.
    """
    return protect_all(location, read, lambda found: [found.commit.root])


def protect_all(
    location: head.NamespaceLocation, read: Callable[[], T], roots_of: Callable[[T], list[bytes]]
) -> T:
    """As `protect`, for a root with any number of commits."""
    before = _read(location)
    found = read()
    if before.marking:
        _object(location).update(lambda old: _with_copied(old or Barrier(), before.turn, roots_of(found)))
    if _read(location).turn != before.turn:
        raise Overtaken
    return found


def begin_round(location: head.NamespaceLocation) -> str:
    """Open a round, in place of any other. Returns the collector's token."""
    token = os.urandom(16).hex()

    def decide(old: Barrier | None) -> Barrier:
        old = old or Barrier()
        if old.collector == token:
            return old
        return replace(old, turn=old.turn + 1, collector=token, marking=True, copied=())

    _object(location).update(decide)
    return token


def end_round(location: head.NamespaceLocation, token: str) -> tuple[bytes, ...]:
    """Close the round, and return what was copied in it. Raises `Overtaken` if another has replaced it."""

    def decide(old: Barrier | None) -> Barrier:
        if old is None or old.collector != token:
            raise Overtaken
        return replace(old, turn=old.turn + 1, marking=False) if old.marking else old

    return _object(location).update(decide).copied


def is_latest(location: head.NamespaceLocation, token: str) -> bool:
    """Whether no round has begun since that collector's."""
    return _read(location).collector == token


def _with_copied(old: Barrier, turn: int, roots: list[bytes]) -> Barrier:
    new = [root for root in roots if root not in old.copied]
    if old.turn != turn or not new:
        return old
    if len(old.copied) >= MAX_COPIED:
        return Barrier(turn=old.turn + 1)
    return replace(old, copied=(*old.copied, *new))


def _read(location: head.NamespaceLocation) -> Barrier:
    return _object(location).read() or Barrier()


def _object(location: head.NamespaceLocation) -> cas_object.CasObject[Barrier]:
    return cas_object.CasObject(location.store, key(location), b"SGLG", Barrier, location.timeout)
