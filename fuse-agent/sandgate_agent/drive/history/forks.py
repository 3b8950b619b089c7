"""Giving a Drive a commit from elsewhere: fork, undelete and restore.

The three that make a Drive do nothing if one of that name exists. A missing source is a `NotFound`.
"""

import time
from collections.abc import Callable

from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import ancestry, catalog, gc_barrier, snapshots
from sandgate_agent.store import stores


def from_snapshot(
    store: stores.Store | str, namespace: str, name: str, *, snapshot: str, metadata: head.Metadata
) -> None:
    location = head.locate(store, namespace, name)
    _fork(location, metadata, lambda: snapshots.require(location, snapshot).state)


def from_drive(
    store: stores.Store | str,
    namespace: str,
    name: str,
    *,
    drive: str,
    metadata: head.Metadata,
    born: int | None = None,
) -> None:
    """With `born`, a later Drive of the source's name is not found."""
    location = head.locate(store, namespace, name)
    _fork(location, metadata, lambda: location.drive(drive).read_state(born))


def from_trash(
    store: stores.Store | str, namespace: str, name: str, *, drive: str, born: int, metadata: head.Metadata
) -> None:
    """Undelete, under any name. The result has a new `born`, and the entry stays until it expires."""
    location = head.locate(store, namespace, name)
    _fork(location, metadata, lambda: catalog.find_trashed(location.drive(drive), born))


def restore(store: stores.Store | str, namespace: str, name: str, *, snapshot: str, token: str) -> str | None:
    """Roll a Drive back. Returns the name of a snapshot of what it held, or None if `token` was applied.

    Raises `DriveInUse`, `ForeignSnapshot`, `DriveNotFound` or `SnapshotNotFound`.
    """
    location = head.locate(store, namespace, name)

    def attempt() -> str | None:
        seen = location.read_head()
        present = location.live_drive(seen)
        assert seen is not None
        if present.restored == token:
            return None
        if seen.writer is not None:
            raise errors.DriveInUse(str(location), seen.writer.holder)
        wanted = gc_barrier.protect(location, lambda: snapshots.require(location, snapshot))
        if (wanted.drive, wanted.born) != (name, present.born):
            whose = "an earlier Drive of that name" if wanted.drive == name else f"Drive {wanted.drive}"
            raise errors.ForeignSnapshot(
                f"Drive {location} cannot be restored to snapshot {snapshot}, which is of {whose}; fork it"
            )
        kept = _snapshot_before_restore(location, present, token)
        location.update_head(lambda old: _rolled_back(old, seen, wanted.commit, token, time.time_ns()))
        return kept

    return gc_barrier.retry(f"the restore of Drive {location}", attempt)


def _fork(
    location: head.DriveLocation,
    metadata: head.Metadata,
    source: Callable[[], head.DriveState | head.Trashed],
) -> None:
    def read() -> tuple[head.DriveState | head.Trashed, ancestry.Ancestry]:
        found = source()
        return found, ancestry.Ancestry() if isinstance(found, head.Trashed) else ancestry.of_fork(
            location, found
        )

    def attempt() -> None:
        before = location.read_head() or head.Head()

        def reserve(old: head.Head | None) -> head.Head:
            # The fork takes its `born` now, so that no other Drive gets the ancestry that is stored under it.
            old = old or head.Head()
            return old if old.drive or old.epoch > before.epoch else replace(old, epoch=old.epoch + 1)

        reserved = location.update_head(reserve)
        if reserved.drive is not None:
            return
        found, inherited = gc_barrier.protect_all(
            location, read, lambda both: both[1].roots or [both[0].commit.root]
        )
        # Two forks into one name may have taken the same `born`. It belongs to the first to store its own.
        born = reserved.epoch if inherited.source is not None else None
        if born and not ancestry.create(location, ancestry.Member(location.name, born), inherited):
            raise gc_barrier.Overtaken
        # The manifest of an undeleted Drive may still ask for the restore that it has had.
        restored = found.restored if isinstance(found, head.Trashed) else None

        def decide(old: head.Head | None) -> head.Head:
            if old is not None and old.drive is not None:
                return old
            if old is None or (old.sweep, old.epoch) != (reserved.sweep, reserved.epoch):
                raise gc_barrier.Overtaken
            return catalog.with_new_drive(location, old, metadata, found.commit, restored=restored, born=born)

        location.update_head(decide)

    seen = location.read_head()
    if seen is None or seen.drive is None:
        source()  # a plain refusal leaves nothing in the store
        gc_barrier.retry(f"the fork into Drive {location}", attempt)


def _snapshot_before_restore(location: head.DriveLocation, present: head.LiveDrive, token: str) -> str:
    # The name depends on the content, because the Drive may have been written to since an interrupted restore
    # took its snapshot.
    name = snapshots.generated_name("before-restore", location.name, present.born, token, present.commit.root)
    snapshots.try_to_save(
        location,
        name,
        lambda: snapshots.from_drive(location, name, _require_unchanged(location, present), uid=None),
    )
    return name


def _require_unchanged(location: head.DriveLocation, present: head.LiveDrive) -> head.LiveDrive:
    found = gc_barrier.protect(location, location.read_live_drive)
    if (found.born, found.commit) != (present.born, present.commit):
        raise gc_barrier.Overtaken
    return found


def _rolled_back(old: head.Head | None, seen: head.Head, to: head.Commit, token: str, now: int) -> head.Head:
    if old is None or old.drive is None:
        raise gc_barrier.Overtaken
    if old.drive.restored == token:
        return old
    if (old.drive, old.writer, old.sweep) != (seen.drive, None, seen.sweep):
        raise gc_barrier.Overtaken
    # Inode numbers are never used twice, or a reader would take a new file for one that it has open.
    next_inode = max(to.next_inode, old.drive.commit.next_inode)
    commit = replace(to, next_inode=next_inode, time_ns=now, epoch=old.epoch, segment=0)
    return replace(old, drive=replace(old.drive, commit=commit, restored=token))
