"""A Drive's life in the store: creation, its record, and the trash. Every function blocks.

`store` is a URL or an open store. Any function may raise `StoreUnavailable`, `Damaged` or `Misconfigured`,
and can safely be called again afterwards.
"""

import time

import msgspec
from msgspec.structs import replace

from sandgate_agent.drive import commits, errors, head
from sandgate_agent.drive import store as stores
from sandgate_agent.drive.head import Record as Record
from sandgate_agent.drive.head import Trashed as Trashed


class Description(msgspec.Struct, frozen=True, kw_only=True):
    record: Record
    holder: str | None  # the writer, alive or not
    epoch: int
    used_bytes: int  # as published


def create(store: stores.Store | str, namespace: str, name: str, record: Record | None = None) -> Record:
    """Make an empty Drive unless it exists. Returns the record that it has, which an existing one keeps."""
    place = head.locate(store, namespace, name)

    def decide(old: head.Head | None) -> head.Head:
        if old is not None and old.drive is not None:
            return old
        old = old or head.Head()
        _file_trash(place, old)
        epoch = old.epoch + 1
        first = commits.first(place, epoch=epoch, now=time.time_ns())
        drive = head.Living(born=epoch, record=record or Record(), commit=first)
        return replace(old, epoch=epoch, drive=drive, trashed=None)

    return place.living(place.update(decide)).record


def describe(store: stores.Store | str, namespace: str, name: str) -> Description | None:
    """None if the Drive was never made or is in the trash."""
    found = head.locate(store, namespace, name).read()
    if found is None or found.drive is None:
        return None
    return Description(
        record=found.drive.record,
        holder=found.writer.holder if found.writer else None,
        epoch=found.epoch,
        used_bytes=found.drive.commit.used_bytes,
    )


def read_record(store: stores.Store | str, namespace: str, name: str) -> Record | None:
    """None if the Drive was never made or is in the trash."""
    description = describe(store, namespace, name)
    return description.record if description else None


def set_record(store: stores.Store | str, namespace: str, name: str, record: Record) -> None:
    """Replace the record, without disturbing a writer. Raises `DriveNotFound`."""
    place = head.locate(store, namespace, name)

    def decide(old: head.Head | None) -> head.Head:
        drive = place.living(old)
        assert old is not None
        return replace(old, drive=replace(drive, record=record))

    place.update(decide)


def trash(store: stores.Store | str, namespace: str, name: str, *, uid: str | None = None) -> None:
    """Move the Drive, if there is one, to the trash. Raises `DriveInUse` while it has a writer.

    With `uid`, a Drive whose record names another object is left alone: a late repeat of a deletion
    cannot then hit a new Drive of the same name.
    """
    place = head.locate(store, namespace, name)
    seen = place.read()
    if seen is None:
        return
    born = seen.drive.born if seen.drive else None

    def delete(old: head.Head | None) -> head.Head:
        old = old or seen
        drive = old.drive
        if drive is None or drive.born != born or (uid is not None and drive.record.uid not in (uid, None)):
            return old
        if old.writer is not None:
            raise errors.DriveInUse(str(place), old.writer.holder)
        trashed = Trashed(
            born=drive.born, record=drive.record, commit=drive.commit, deleted_ns=time.time_ns()
        )
        return replace(old, drive=None, trashed=trashed)

    def tidy(old: head.Head | None) -> head.Head:
        old = old or seen
        _file_trash(place, old)
        return replace(old, trashed=None)

    # The deletion is one swap, and `head` keeps the commit until its copy in the trash is safe.
    if place.update(delete).trashed is not None:
        place.update(tidy)


def list_trash(store: stores.Store | str, namespace: str, name: str) -> list[Trashed]:
    """The deleted Drives of that name, oldest first."""
    place = head.locate(store, namespace, name)
    current = place.read()
    found = {current.trashed.born: current.trashed} if current and current.trashed else {}
    for listed in place.store.list(place.trash_prefix):
        if stored := place.store.get(listed.key):
            trashed = head.decode_trashed(stored.data, listed.key)
            found[trashed.born] = trashed
    return [found[born] for born in sorted(found)]


def _file_trash(place: head.Place, current: head.Head) -> None:
    if current.trashed is not None:
        place.store.create(f"{place.trash_prefix}{current.trashed.born:020d}", head.encode(current.trashed))
