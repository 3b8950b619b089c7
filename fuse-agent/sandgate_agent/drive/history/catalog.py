"""A Drive's life in the store: creation, its metadata, and the trash. Every function blocks.

`store` is a URL or an open store. Any function may raise `StoreUnavailable`, `Damaged` or `Misconfigured`,
and can safely be called again afterwards.
"""

import functools
import time

import msgspec
from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, ownership
from sandgate_agent.drive.format.head import Metadata as Metadata
from sandgate_agent.drive.format.head import Trashed as Trashed
from sandgate_agent.drive.tree import commits
from sandgate_agent.store import stores


class Description(msgspec.Struct, frozen=True, kw_only=True):
    """What `head` says about a Drive that exists."""

    metadata: Metadata
    holder: str | None  # the writer, alive or not
    epoch: int
    used_bytes: int  # as published
    born: int  # tells it from other Drives that have had its name
    restored: str | None  # the token of the last restore
    root: bytes  # of the newest commit


def create(
    store: stores.Store | str, namespace: str, name: str, metadata: Metadata | None = None
) -> Metadata:
    """Make an empty Drive unless it exists. Returns its metadata, which an existing Drive keeps."""
    location = head.locate(store, namespace, name)

    def decide(old: head.Head | None) -> head.Head:
        if old is not None and old.drive is not None:
            return old
        old = old or head.Head()
        # Upload it again for each attempt, because a collector may have deleted the last upload.
        first = commits.build_empty(location, epoch=old.epoch + 1, now=time.time_ns())
        return with_new_drive(location, old, metadata or Metadata(), first)

    return (location.ensure_head().drive or location.live_drive(location.update_head(decide))).metadata


def describe(store: stores.Store | str, namespace: str, name: str) -> Description | None:
    """None if the Drive was never made or is in the trash."""
    found = head.locate(store, namespace, name).read_head()
    if found is None or found.drive is None:
        return None
    return Description(
        metadata=found.drive.metadata,
        holder=found.writer.holder if found.writer else None,
        epoch=found.epoch,
        used_bytes=found.drive.commit.used_bytes,
        born=found.drive.born,
        restored=found.drive.restored,
        root=found.drive.commit.root,
    )


def read_metadata(store: stores.Store | str, namespace: str, name: str) -> Metadata | None:
    """None if the Drive was never made or is in the trash."""
    description = describe(store, namespace, name)
    return description.metadata if description else None


def set_metadata(store: stores.Store | str, namespace: str, name: str, metadata: Metadata) -> None:
    """Replace the metadata, without disturbing a writer. Raises `DriveNotFound`."""
    location = head.locate(store, namespace, name)

    def decide(old: head.Head | None) -> head.Head:
        drive = location.live_drive(old)
        assert old is not None
        return replace(old, drive=replace(drive, metadata=metadata))

    location.update_head(decide)


def fence(store: stores.Store | str, namespace: str, name: str, *, holder: str) -> bool:
    """Fence the writer if it is `holder`, and leave the Drive without one. False if it was not the writer."""
    location = head.locate(store, namespace, name)
    seen = location.read_head()
    if seen is None or seen.writer is None or seen.writer.holder != holder:
        return False
    token = seen.writer.token

    def decide(old: head.Head | None) -> head.Head:
        old = old or seen
        return ownership.fence(old, now=time.time_ns()) if old.writer == seen.writer else old

    return ownership.find_fenced(location.update_head(decide), token) is not None


def forget_claims(store: stores.Store | str, namespace: str, name: str, *, holder: str) -> None:
    """Forget every claim of `holder`, fenced or not. What it had not published can never be rescued."""
    location = head.locate(store, namespace, name)
    seen = location.read_head()
    if seen is None:
        return
    claims = [*([seen.writer] if seen.writer else []), *(entry.claim for entry in seen.fenced)]
    for token in (claim.token for claim in claims if claim.holder == holder):
        location.update_head(functools.partial(ownership.release, drive=str(location), token=token))


def trash(store: stores.Store | str, namespace: str, name: str, *, uid: str | None = None) -> None:
    """Move the Drive, if there is one, to the trash. Raises `DriveInUse` while it has a writer.

    With `uid`, a Drive whose metadata names another object is left alone: a late repeat of a deletion
    cannot then hit a new Drive of the same name.
    """
    location = head.locate(store, namespace, name)
    seen = location.read_head()
    if seen is None:
        return
    born = seen.drive.born if seen.drive else None

    def delete(old: head.Head | None) -> head.Head:
        old = old or seen
        drive = old.drive
        if drive is None or drive.born != born or (uid is not None and drive.metadata.uid not in (uid, None)):
            return old
        if old.writer is not None:
            raise errors.DriveInUse(str(location), old.writer.holder)
        trashed = Trashed(
            born=drive.born,
            metadata=drive.metadata,
            commit=drive.commit,
            deleted_ns=time.time_ns(),
            restored=drive.restored,
        )
        return replace(old, drive=None, trashed=trashed)

    def clear_trashed(old: head.Head | None) -> head.Head:
        old = old or seen
        copy_to_trash(location, old)
        return replace(old, trashed=None)

    # The deletion is one swap, and `head` keeps the commit until its copy in the trash is safe.
    if location.update_head(delete).trashed is not None:
        location.update_head(clear_trashed)


def discard(store: stores.Store | str, namespace: str, name: str, *, uid: str) -> None:
    """Delete the Drive for good, if it has this `uid`. Raises `DriveInUse` while it has a writer."""
    location = head.locate(store, namespace, name)

    def delete(old: head.Head | None) -> head.Head:
        assert old is not None
        if old.drive is None or old.drive.metadata.uid != uid:
            return old
        if old.writer is not None:
            raise errors.DriveInUse(str(location), old.writer.holder)
        return replace(old, drive=None)

    if location.read_head() is not None:
        location.update_head(delete)


def list_trash(store: stores.Store | str, namespace: str, name: str) -> list[Trashed]:
    """The deleted Drives of that name, oldest first."""
    location = head.locate(store, namespace, name)
    current = location.read_head()
    found = {current.trashed.born: current.trashed} if current and current.trashed else {}
    for listed in location.store.list(location.trash_prefix):
        if stored := location.store.get(listed.key):
            trashed = head.decode_trashed(stored.data, listed.key)
            found[trashed.born] = trashed
    return [found[epoch] for epoch in sorted(found) if current is None or epoch > current.expired]


def find_trashed(location: head.DriveLocation, epoch: int) -> Trashed:
    """The deleted Drive that was born in that epoch. Raises `NotInTrash`."""
    current = location.read_head()
    if current is not None and epoch > current.expired:
        if current.trashed is not None and current.trashed.born == epoch:
            return current.trashed
        if stored := location.store.get(location.trash_key(epoch)):
            return head.decode_trashed(stored.data, location.trash_key(epoch))
    raise errors.NotInTrash(str(location))


def with_new_drive(
    location: head.DriveLocation,
    old: head.Head,
    metadata: Metadata,
    commit: head.Commit,
    *,
    restored: str | None = None,
    born: int | None = None,
) -> head.Head:
    """A `head` with a new Drive where `old` has none. A deleted predecessor is first copied to the trash."""
    copy_to_trash(location, old)
    epoch = born or old.epoch + 1
    # A copied commit includes no journal of this Drive's writers.
    drive = head.LiveDrive(
        born=epoch, metadata=metadata, commit=replace(commit, epoch=epoch, segment=0), restored=restored
    )
    return replace(old, epoch=epoch, drive=drive, trashed=None)


def copy_to_trash(location: head.DriveLocation, current: head.Head) -> None:
    """Store `current.trashed` in the trash, after which it may be cleared from `head`."""
    if current.trashed is None:
        return
    key, data = location.trash_key(current.trashed.born), head.encode_trashed(current.trashed)
    # A conflict can also mean that nothing was stored.
    if not location.store.create(key, data) and location.store.get(key) is None:
        raise errors.StoreUnavailable(f"the store did not accept {key}")
