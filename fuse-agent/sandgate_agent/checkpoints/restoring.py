"""Putting one part of a checkpoint into a container or a private Drive."""

import contextlib
import dataclasses
import os
from collections.abc import Callable

from msgspec.structs import replace

from sandgate_agent.checkpoints.checkpoint_store import CheckpointStore
from sandgate_agent.checkpoints.host import applying, restore_plan
from sandgate_agent.checkpoints.host.stat_cache import StatCache
from sandgate_agent.checkpoints.model import decoding, sources
from sandgate_agent.checkpoints.transfer import commit_scan, copying, fetching, sink
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import catalog, checkpoint_slots, gc_barrier, holds


class _NoSuchPart(Exception):
    pass


def restore(
    shelf: CheckpointStore,
    checkpoint_id: str,
    part: str,
    target: sources.Overlay | sources.PrivateDrive,
    *,
    stat_cache: StatCache,
) -> bool:
    """False if the checkpoint has no such part. Safe to repeat after a failure.

    A private Drive is made or replaced whole. A container should be new, and of the image that the part was
    taken on: what the part does not mention stays as it is.

    Raises `CheckpointNotFound`, `DriveInUse`, `Damaged`, `StoreUnavailable` or `OSError`.
    """
    if isinstance(target, sources.PrivateDrive):
        return _restore(shelf, checkpoint_id, part, target, stat_cache)
    # Before any wait for the store, since a caller that gives up closes its descriptors.
    merged = os.dup(target.merged)
    try:
        return _restore(shelf, checkpoint_id, part, dataclasses.replace(target, merged=merged), stat_cache)
    finally:
        os.close(merged)


def _restore(
    shelf: CheckpointStore,
    checkpoint_id: str,
    part: str,
    target: sources.Overlay | sources.PrivateDrive,
    stat_cache: StatCache,
) -> bool:
    area, hold = shelf.area, holds.Hold(shelf.area)

    def read() -> checkpoint_slots.Part:
        parts = checkpoint_slots.require(area, checkpoint_id)
        stat_cache.parts = {checkpoint_id: frozenset(parts)}
        if part not in parts:
            raise _NoSuchPart
        return parts[part]

    def renew() -> None:
        hold.keep([found.commit.root])

    try:
        found = hold.take(read)
        stat_cache.files.pop(part, None)  # they are about to be replaced
        if isinstance(target, sources.Overlay) and found.kind == "overlay":
            _into_overlay(area, found.commit, target, renew)
        elif isinstance(target, sources.PrivateDrive) and found.kind == "drive":
            place = head.locate(target.store_url, target.namespace, target.name, area.timeout)
            gc_barrier.persist(
                f"the restore of {part}", lambda: _into_drive(area, found.commit, place, renew)
            )
        else:
            raise errors.Misconfigured(f"{part} of checkpoint {area}/{checkpoint_id} is of another kind")
    except _NoSuchPart:
        return False
    finally:
        hold.drop()
    return True


def _into_overlay(
    area: head.NamespaceLocation, commit: head.Commit, target: sources.Overlay, renew: Callable[[], None]
) -> None:
    top = decoding.decode(commit_scan.Survey(area, commit.root).read())
    steps = list(restore_plan.steps(top, applying.spared_in(target.merged, target.mount_points)))
    refs = (
        piece.ref for step in steps if step.action is restore_plan.Action.CREATE for piece in step.node.pieces
    )
    with contextlib.closing(fetching.chunks(area, refs, renew=renew)) as contents:
        applying.apply(target.merged, steps, contents)


def _into_drive(
    area: head.NamespaceLocation, commit: head.Commit, place: head.DriveLocation, renew: Callable[[], None]
) -> None:
    seen = place.establish()
    if seen.writer is not None:
        raise errors.DriveInUse(str(place), seen.writer.holder)
    into = sink.Sink(place)
    if seen.drive is not None:
        present = commit_scan.Survey(place, seen.drive.commit.root)
        with contextlib.suppress(errors.Damaged):  # then everything is copied
            present.read_all()
            into.reuse(chunk_refs=present.chunks()[0], page_refs=present.pages)
    copy = copying.commit(area, commit, into, renew=renew)
    into.flush()

    def decide(old: head.Head | None) -> head.Head:
        if old is not None and old.drive is not None and old.drive.commit.root == copy.root:
            return old
        if old is None or (old.drive, old.writer, old.sweep) != (seen.drive, None, seen.sweep):
            raise gc_barrier.Overtaken
        if old.drive is None:
            return catalog.born(place, old, head.Metadata(), copy)
        # Inode numbers are never used twice in one Drive.
        next_inode = max(copy.next_inode, old.drive.commit.next_inode)
        return replace(
            old, drive=replace(old.drive, commit=replace(copy, next_inode=next_inode, epoch=old.epoch))
        )

    place.update_head(decide)
