"""The one object of a checkpoint. It is first a reservation, then an open upload, then the checkpoint.

A frozen pod cannot be read a second time, so a collector must not cancel an open upload as it cancels other
work. It keeps the checkpoint that the upload builds on, and every pack whose ID ends in its ticket.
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

UPLOAD_LIFETIME = 24 * 3600.0  # seconds, on the store's clock

Kind = Literal["overlay", "drive"]

_ID = re.compile(r"[0-9a-z-]{1,80}")


class Part(msgspec.Struct, frozen=True, kw_only=True):
    """One tree in a checkpoint: a container's changes, or a private Drive."""

    kind: Kind
    commit: head.Commit


class Slot(cas_object.Versioned, frozen=True, kw_only=True):
    """What is stored under a checkpoint's id."""

    ticket: bytes = b""  # empty once a collector has cancelled it
    kept: list[bytes] | None = None  # while it is an open upload, the root pages of its base
    parts: dict[str, Part] | None = None  # once it is a checkpoint


def prefix(location: head.NamespaceLocation) -> str:
    return f"{location.prefix}checkpoints/"


def key(location: head.NamespaceLocation, checkpoint_id: str) -> str:
    if not _ID.fullmatch(checkpoint_id):
        raise errors.Misconfigured(
            f"{checkpoint_id!r} cannot name a checkpoint: use up to 80 lower-case letters, digits and '-'"
        )
    return prefix(location) + checkpoint_id


def roots_of(parts: Mapping[str, Part]) -> list[bytes]:
    return [part.commit.root for part in parts.values()]


def require(location: head.NamespaceLocation, checkpoint_id: str) -> dict[str, Part]:
    slot = _object(location, checkpoint_id).read()
    if slot is None or slot.parts is None:
        raise errors.CheckpointNotFound(f"{location.namespace}/{checkpoint_id}")
    return slot.parts


def reserve(location: head.NamespaceLocation, checkpoint_id: str) -> bytes:
    """Returns the ticket. An upload that a dead process left is replaced."""
    ticket = os.urandom(8)

    def decide(old: Slot | None) -> Slot:
        if old is not None and old.parts is not None:
            raise errors.CheckpointExists(f"{location.namespace}/{checkpoint_id}")
        return replace(old or Slot(), ticket=ticket, kept=None)

    _object(location, checkpoint_id).update(decide)
    return ticket


def open_upload(
    location: head.NamespaceLocation, checkpoint_id: str, ticket: bytes, kept: list[bytes]
) -> None:
    """`kept` must have come through `gc_barrier.protect_all` since the reservation. Raises `Overtaken`."""

    def decide(old: Slot | None) -> Slot:
        if old is None or old.ticket != ticket:
            raise gc_barrier.Overtaken
        return replace(old, kept=kept)

    _object(location, checkpoint_id).update(decide)


def fill(location: head.NamespaceLocation, checkpoint_id: str, ticket: bytes, parts: dict[str, Part]) -> None:
    def decide(old: Slot | None) -> Slot:
        if old is None or old.ticket != ticket:
            raise errors.StoreUnavailable(
                f"checkpoint {location.namespace}/{checkpoint_id} was deleted or lapsed"
                " while it was being taken; take another"
            )
        return replace(old, kept=None, parts=parts)

    _object(location, checkpoint_id).update(decide)


def abandon(location: head.NamespaceLocation, checkpoint_id: str, ticket: bytes) -> None:
    slot = _object(location, checkpoint_id).read()
    if slot is not None and slot.ticket in (ticket, b""):
        location.store.delete(key(location, checkpoint_id))


def cancel_unfinished(location: head.NamespaceLocation, checkpoint_id: str, *, lapsed: bool) -> Slot:
    """For a collector: cancel a reservation, or an upload that has `lapsed`, and return what remains."""

    def decide(old: Slot) -> Slot:
        stands = old.parts is not None or (old.kept is not None and not lapsed)
        return old if stands else Slot(revision=old.revision)

    return _object(location, checkpoint_id).update_if_present(decide) or Slot()


def _object(location: head.NamespaceLocation, checkpoint_id: str) -> cas_object.CasObject[Slot]:
    return cas_object.CasObject(location.store, key(location, checkpoint_id), b"SGCP", Slot, location.timeout)
