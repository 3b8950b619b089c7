"""The one object of a checkpoint: first a reservation, then an open draft, then the checkpoint.

A frozen pod cannot be read a second time, so a collector must not cancel a draft as it does other uploads.
It keeps what an open draft builds on, and every pack whose ID ends in the draft's ticket.
"""

import os
import re
from collections.abc import Mapping
from typing import Literal

import msgspec
from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import gc_barrier
from sandgate_agent.store import cas_object

DRAFT_LIFETIME = 24 * 3600.0  # seconds, on the store's clock

Kind = Literal["overlay", "drive"]

_ID = re.compile(r"[0-9a-z-]{1,80}")


class Part(msgspec.Struct, frozen=True, kw_only=True):
    kind: Kind
    commit: head.Commit


class Slot(cas_object.Revised, frozen=True, kw_only=True):
    ticket: bytes = b""  # empty once a collector has cancelled it
    kept: list[bytes] | None = None  # while it is an open draft, the root pages of its base
    parts: dict[str, Part] | None = None  # once it is a checkpoint


class _Gone(Exception):
    pass


def prefix(area: head.NamespaceLocation) -> str:
    return f"{area.prefix}checkpoints/"


def key(area: head.NamespaceLocation, checkpoint_id: str) -> str:
    if not _ID.fullmatch(checkpoint_id):
        raise errors.Misconfigured(
            f"{checkpoint_id!r} cannot name a checkpoint: use up to 80 lower-case letters, digits and '-'"
        )
    return prefix(area) + checkpoint_id


def roots_of(parts: Mapping[str, Part]) -> list[bytes]:
    return [part.commit.root for part in parts.values()]


def require(area: head.NamespaceLocation, checkpoint_id: str) -> dict[str, Part]:
    slot = _cell(area, checkpoint_id).read()
    if slot is None or slot.parts is None:
        raise errors.CheckpointNotFound(f"{area.namespace}/{checkpoint_id}")
    return slot.parts


def reserve(area: head.NamespaceLocation, checkpoint_id: str) -> bytes:
    """Returns the ticket. A draft that a dead process left is replaced."""
    ticket = os.urandom(8)

    def decide(old: Slot | None) -> Slot:
        if old is not None and old.parts is not None:
            raise errors.CheckpointExists(f"{area.namespace}/{checkpoint_id}")
        return replace(old or Slot(), ticket=ticket, kept=None)

    _cell(area, checkpoint_id).update(decide)
    return ticket


def open_draft(area: head.NamespaceLocation, checkpoint_id: str, ticket: bytes, kept: list[bytes]) -> None:
    """`kept` must have been carried since the reservation. Raises `Overtaken`."""

    def decide(old: Slot | None) -> Slot:
        if old is None or old.ticket != ticket:
            raise gc_barrier.Overtaken
        return replace(old, kept=kept)

    _cell(area, checkpoint_id).update(decide)


def fill(area: head.NamespaceLocation, checkpoint_id: str, ticket: bytes, parts: dict[str, Part]) -> None:
    def decide(old: Slot | None) -> Slot:
        if old is None or old.ticket != ticket:
            raise errors.StoreUnavailable(
                f"checkpoint {area.namespace}/{checkpoint_id} was deleted or lapsed"
                " while it was being taken; take another"
            )
        return replace(old, kept=None, parts=parts)

    _cell(area, checkpoint_id).update(decide)


def abandon(area: head.NamespaceLocation, checkpoint_id: str, ticket: bytes) -> None:
    slot = _cell(area, checkpoint_id).read()
    if slot is not None and slot.ticket in (ticket, b""):
        area.store.delete(key(area, checkpoint_id))


def settle(area: head.NamespaceLocation, checkpoint_id: str, *, lapsed: bool) -> Slot:
    """For a collector: cancel a reservation, or a draft that has `lapsed`, and return what remains."""

    def decide(old: Slot | None) -> Slot:
        if old is None:
            raise _Gone  # and must not be made again
        stands = old.parts is not None or (old.kept is not None and not lapsed)
        return old if stands else Slot(revision=old.revision)

    try:
        return _cell(area, checkpoint_id).update(decide)
    except _Gone:
        return Slot()


def _cell(area: head.NamespaceLocation, checkpoint_id: str) -> cas_object.Cell[Slot]:
    return cas_object.Cell(area.store, key(area, checkpoint_id), b"SGCP", Slot, area.timeout)
