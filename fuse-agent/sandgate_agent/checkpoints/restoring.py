"""Putting one part of a checkpoint into a container or a private Drive."""

import contextlib
import dataclasses
import os
from collections.abc import Callable

from msgspec.structs import replace

from sandgate_agent.checkpoints.checkpoint_store import CheckpointStore
from sandgate_agent.checkpoints.host import applying, restore_plan
from sandgate_agent.checkpoints.host.stat_cache import StatCache
from sandgate_agent.checkpoints.model import decoding, owners, sources
from sandgate_agent.checkpoints.transfer import commit_scan, copying, fetching, sink
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import catalog, checkpoint_slots, gc_barrier, holds


class _NoSuchPart(Exception):
    """The checkpoint exists, but lacks the part."""


def restore(
    store: CheckpointStore,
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
        return _restore(store, checkpoint_id, part, target, stat_cache)
    # Duplicate it before any wait for the store, because a caller that gives up closes its descriptors.
    merged = os.dup(target.merged)
    try:
        return _restore(store, checkpoint_id, part, dataclasses.replace(target, merged=merged), stat_cache)
    finally:
        os.close(merged)


def _restore(
    store: CheckpointStore,
    checkpoint_id: str,
    part: str,
    target: sources.Overlay | sources.PrivateDrive,
    stat_cache: StatCache,
) -> bool:
    namespace, hold = store.location, holds.Hold(store.location)

    def read() -> checkpoint_slots.Part:
        parts = checkpoint_slots.require(namespace, checkpoint_id)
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
            _into_overlay(namespace, found.commit, target, renew)
        elif isinstance(target, sources.PrivateDrive) and found.kind == "drive":
            location = head.locate(target.store_url, target.namespace, target.name, namespace.timeout)
            gc_barrier.retry(
                f"the restore of {part}", lambda: _into_drive(namespace, found.commit, location, renew)
            )
        else:
            raise errors.Misconfigured(f"{part} of checkpoint {namespace}/{checkpoint_id} is of another kind")
    except _NoSuchPart:
        return False
    finally:
        hold.drop()
    return True


def _into_overlay(
    namespace: head.NamespaceLocation, commit: head.Commit, target: sources.Overlay, renew: Callable[[], None]
) -> None:
    top = decoding.decode(commit_scan.CommitScan(namespace, commit.root).read())
    if target.ids:
        owners.to_outside(top, target.ids)
    steps = list(restore_plan.steps(top, applying.protected_mounts(target.merged, target.mount_points)))
    refs = (
        chunk.ref for step in steps if step.action is restore_plan.Action.CREATE for chunk in step.node.chunks
    )
    with contextlib.closing(fetching.chunks(namespace, refs, renew=renew)) as contents:
        applying.apply(target.merged, steps, contents)


def _into_drive(
    namespace: head.NamespaceLocation,
    commit: head.Commit,
    location: head.DriveLocation,
    renew: Callable[[], None],
) -> None:
    seen = location.ensure_head()
    if seen.writer is not None:
        raise errors.DriveInUse(str(location), seen.writer.holder)
    into = sink.Sink(location)
    if seen.drive is not None:
        present = commit_scan.CommitScan(location, seen.drive.commit.root)
        with contextlib.suppress(errors.Damaged):  # then everything is copied
            present.read_all()
            into.reuse(chunk_refs=present.chunks()[0], page_refs=present.pages)
    copy = copying.copy_commit(namespace, commit, into, renew=renew)
    into.flush()

    def decide(old: head.Head | None) -> head.Head:
        if old is not None and old.drive is not None and old.drive.commit.root == copy.root:
            return old
        if old is None or (old.drive, old.writer, old.sweep) != (seen.drive, None, seen.sweep):
            raise gc_barrier.Overtaken
        if old.drive is None:
            return catalog.with_new_drive(location, old, head.Metadata(), copy)
        # Inode numbers are never used twice in one Drive.
        next_inode = max(copy.next_inode, old.drive.commit.next_inode)
        return replace(
            old, drive=replace(old.drive, commit=replace(copy, next_inode=next_inode, epoch=old.epoch))
        )

    location.update_head(decide)
