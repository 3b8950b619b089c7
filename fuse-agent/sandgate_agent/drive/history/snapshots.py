"""Snapshots: a commit, kept under a name."""

import re
import time
from collections.abc import Callable

import blake3
import msgspec
from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import gc_barrier
from sandgate_agent.store import cas_object, stores


class Snapshot(msgspec.Struct, frozen=True, kw_only=True):
    """A Drive's commit and metadata, as they were when it was taken."""

    name: str
    drive: str
    born: int  # of that Drive
    uid: str | None  # of the Kubernetes object; None until one adopts a snapshot that the engine took
    metadata: head.Metadata = msgspec.field(name="record")
    commit: head.Commit
    taken_ns: int

    @property
    def state(self) -> head.DriveState:
        return head.DriveState(drive=self.drive, born=self.born, commit=self.commit)


class Slot(cas_object.Versioned, frozen=True, kw_only=True):
    """What is stored under a snapshot's name.

    It outlives the snapshot, because no store has a conditional delete.
    """

    snapshot: Snapshot | None = None
    ticket: int | None = None  # the reservation of those who are about to fill it


def take(store: stores.Store | str, namespace: str, name: str, *, drive: str, uid: str | None) -> Snapshot:
    """Keep the Drive's published commit, or return the snapshot that exists. Raises `DriveNotFound`."""
    location = head.locate(store, namespace, drive)

    def make() -> Snapshot:
        return from_drive(location, name, gc_barrier.protect(location, location.read_live_drive), uid=uid)

    if existing := read(location, name):
        return existing
    location.read_live_drive()  # a plain refusal leaves nothing in the store
    return save(location, name, make)


def describe(store: stores.Store | str, namespace: str, name: str) -> Snapshot | None:
    return read(head.locate_namespace(store, namespace), name)


def list_all(store: stores.Store | str, namespace: str) -> list[Snapshot]:
    """Every snapshot in the namespace, sorted by name."""
    location = head.locate_namespace(store, namespace)
    return [snapshot for name in names(location) if (snapshot := read(location, name))]


def amend(
    store: stores.Store | str, namespace: str, name: str, *, uid: str | None, metadata: head.Metadata
) -> Snapshot:
    """Say which object a snapshot belongs to, and who may use it. Raises `SnapshotNotFound`."""
    location = head.locate_namespace(store, namespace)

    def decide(old: Slot | None) -> Slot:
        if old is None or old.snapshot is None:
            raise errors.SnapshotNotFound(f"{namespace}/{name}")
        return replace(old, snapshot=replace(old.snapshot, uid=uid, metadata=metadata))

    amended = _object(location, name).update(decide).snapshot
    assert amended is not None
    return amended


def delete(store: stores.Store | str, namespace: str, name: str, *, uid: str | None) -> None:
    """Delete the snapshot, unless it belongs to an object other than `uid`."""
    location = head.locate_namespace(store, namespace)
    seen = read(location, name)
    if seen is None:
        return

    def decide(old: Slot | None) -> Slot:
        old = old or Slot()
        found = old.snapshot
        if found is None or found.taken_ns != seen.taken_ns or found.uid not in (uid, None):
            return old
        return replace(old, snapshot=None)

    _object(location, name).update(decide)


def generated_name(purpose: str, drive: str, *identity: object) -> str:
    """A Kubernetes object name that is the same each time, so that repeated work finds its own snapshot."""
    digest = blake3.blake3(msgspec.json.encode([drive, *identity])).hexdigest(6)
    label = re.sub(r"[^a-z0-9]", "-", drive.lower())
    return f"{purpose}-{label}"[: 252 - len(digest)] + f"-{digest}"


def from_drive(
    location: head.DriveLocation, name: str, source: head.LiveDrive, *, uid: str | None
) -> Snapshot:
    return Snapshot(
        name=name,
        drive=location.name,
        born=source.born,
        uid=uid,
        metadata=source.metadata,
        commit=source.commit,
        taken_ns=time.time_ns(),
    )


def names(location: head.NamespaceLocation) -> list[str]:
    """The name of every slot, filled or not."""
    prefix = f"{location.prefix}snapshots/"
    return [listed.key.removeprefix(prefix) for listed in location.store.list(prefix)]


def read(location: head.NamespaceLocation, name: str) -> Snapshot | None:
    slot = _object(location, name).read()
    return slot.snapshot if slot else None


def require(location: head.NamespaceLocation, name: str) -> Snapshot:
    snapshot = read(location, name)
    if snapshot is None:
        raise errors.SnapshotNotFound(f"{location.namespace}/{name}")
    return snapshot


def save(location: head.NamespaceLocation, name: str, make: Callable[[], Snapshot]) -> Snapshot:
    """Fill the slot unless it is filled. `make` must get its commit through `gc_barrier.protect`."""
    return gc_barrier.retry(
        f"snapshot {location.namespace}/{name}", lambda: try_to_save(location, name, make)
    )


def try_to_save(location: head.NamespaceLocation, name: str, make: Callable[[], Snapshot]) -> Snapshot:
    """One attempt at `save`. Raises `Overtaken`."""
    slot = _object(location, name)
    reserved = slot.update(_reserved)
    if reserved.snapshot is not None:
        return reserved.snapshot
    made = make()
    return slot.update(lambda old: _filled(old, reserved.ticket, made)).snapshot or made


def cancel_reservation(location: head.NamespaceLocation, name: str) -> Snapshot | None:
    """For a collector: cancel any reservation, and return what the slot holds."""
    return _object(location, name).update(lambda old: replace(old or Slot(), ticket=None)).snapshot


def _reserved(old: Slot | None) -> Slot:
    old = old or Slot()
    if old.snapshot is not None or old.ticket is not None:
        return old
    return replace(old, ticket=old.revision + 1)


def _filled(old: Slot | None, ticket: int | None, snapshot: Snapshot) -> Slot:
    if old is not None and old.snapshot is not None:
        return old
    if old is None or old.ticket != ticket:
        raise gc_barrier.Overtaken
    return replace(old, snapshot=snapshot, ticket=None)


def _object(location: head.NamespaceLocation, name: str) -> cas_object.CasObject[Slot]:
    head.check_name(name)
    return cas_object.CasObject(
        location.store, f"{location.prefix}snapshots/{name}", b"SGSN", Slot, location.timeout
    )
