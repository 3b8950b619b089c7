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
    name: str
    drive: str
    born: int  # of that Drive
    uid: str | None  # of the Kubernetes object; None until one adopts a snapshot that the engine took
    metadata: head.Metadata = msgspec.field(name="record")
    commit: head.Commit
    taken_ns: int


class Slot(cas_object.Revised, frozen=True, kw_only=True):
    """What is stored under a snapshot's name. It outlives the snapshot: no store deletes conditionally."""

    snapshot: Snapshot | None = None
    ticket: int | None = None  # the reservation of those who are about to fill it


def take(store: stores.Store | str, namespace: str, name: str, *, drive: str, uid: str | None) -> Snapshot:
    """Keep the Drive's published commit, or return the snapshot that exists. Raises `DriveNotFound`."""
    place = head.locate(store, namespace, drive)

    def make() -> Snapshot:
        return of(place, name, gc_barrier.carry(place, place.read_live_drive), uid=uid)

    if existing := read(place, name):
        return existing
    place.read_live_drive()  # a plain refusal leaves nothing in the store
    return save(place, name, make)


def describe(store: stores.Store | str, namespace: str, name: str) -> Snapshot | None:
    return read(head.locate_namespace(store, namespace), name)


def list_all(store: stores.Store | str, namespace: str) -> list[Snapshot]:
    """By name."""
    area = head.locate_namespace(store, namespace)
    return [snapshot for name in names(area) if (snapshot := read(area, name))]


def amend(
    store: stores.Store | str, namespace: str, name: str, *, uid: str | None, metadata: head.Metadata
) -> Snapshot:
    """Say which object a snapshot belongs to, and who may use it. Raises `SnapshotNotFound`."""
    area = head.locate_namespace(store, namespace)

    def decide(old: Slot | None) -> Slot:
        if old is None or old.snapshot is None:
            raise errors.SnapshotNotFound(f"{namespace}/{name}")
        return replace(old, snapshot=replace(old.snapshot, uid=uid, metadata=metadata))

    amended = _cell(area, name).update(decide).snapshot
    assert amended is not None
    return amended


def delete(store: stores.Store | str, namespace: str, name: str, *, uid: str | None) -> None:
    """Delete the snapshot, unless it belongs to an object other than `uid`."""
    area = head.locate_namespace(store, namespace)
    seen = read(area, name)
    if seen is None:
        return

    def decide(old: Slot | None) -> Slot:
        old = old or Slot()
        found = old.snapshot
        if found is None or found.taken_ns != seen.taken_ns or found.uid not in (uid, None):
            return old
        return replace(old, snapshot=None)

    _cell(area, name).update(decide)


def generated_name(purpose: str, drive: str, *identity: object) -> str:
    """A Kubernetes object name that is the same each time, so that repeated work finds its own snapshot."""
    digest = blake3.blake3(msgspec.json.encode([drive, *identity])).hexdigest(6)
    label = re.sub(r"[^a-z0-9]", "-", drive.lower())
    return f"{purpose}-{label}"[: 252 - len(digest)] + f"-{digest}"


def of(place: head.DriveLocation, name: str, source: head.Living, *, uid: str | None) -> Snapshot:
    return Snapshot(
        name=name,
        drive=place.name,
        born=source.born,
        uid=uid,
        metadata=source.metadata,
        commit=source.commit,
        taken_ns=time.time_ns(),
    )


def names(area: head.NamespaceLocation) -> list[str]:
    """Of every slot, filled or not."""
    prefix = f"{area.prefix}snapshots/"
    return [listed.key.removeprefix(prefix) for listed in area.store.list(prefix)]


def read(area: head.NamespaceLocation, name: str) -> Snapshot | None:
    slot = _cell(area, name).read()
    return slot.snapshot if slot else None


def require(area: head.NamespaceLocation, name: str) -> Snapshot:
    snapshot = read(area, name)
    if snapshot is None:
        raise errors.SnapshotNotFound(f"{area.namespace}/{name}")
    return snapshot


def save(area: head.NamespaceLocation, name: str, make: Callable[[], Snapshot]) -> Snapshot:
    """Fill the slot unless it is filled. `make` must get its commit through `ledger.carry`."""
    return gc_barrier.persist(f"snapshot {area.namespace}/{name}", lambda: try_to_save(area, name, make))


def try_to_save(area: head.NamespaceLocation, name: str, make: Callable[[], Snapshot]) -> Snapshot:
    """One attempt at `save`. Raises `Overtaken`."""
    slot = _cell(area, name)
    reserved = slot.update(_reserved)
    if reserved.snapshot is not None:
        return reserved.snapshot
    made = make()
    return slot.update(lambda old: _filled(old, reserved.ticket, made)).snapshot or made


def settle(area: head.NamespaceLocation, name: str) -> Snapshot | None:
    """For a collector: cancel any reservation, and return what the slot holds."""
    return _cell(area, name).update(lambda old: replace(old or Slot(), ticket=None)).snapshot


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


def _cell(area: head.NamespaceLocation, name: str) -> cas_object.Cell[Slot]:
    head.check_name(name)
    return cas_object.Cell(area.store, f"{area.prefix}snapshots/{name}", b"SGSN", Slot, area.timeout)
