"""Putting one part of a checkpoint into a container or a private Drive."""

import contextlib
import dataclasses
import os
import stat
from collections.abc import Callable

from msgspec.structs import replace

from sandgate_agent.checkpoints.checkpoint_store import CheckpointStore
from sandgate_agent.checkpoints.host import applying, restore_plan
from sandgate_agent.checkpoints.host.stat_cache import StatCache
from sandgate_agent.checkpoints.model import decoding, homes, nodes, owners, sources
from sandgate_agent.checkpoints.transfer import commit_scan, copying, fetching, sink
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import catalog, checkpoint_slots, gc_barrier, holds
from sandgate_agent.system import syscalls


class _NoSuchPart(Exception):
    """The checkpoint exists, but lacks the part."""


def restore(
    store: CheckpointStore,
    checkpoint_id: str,
    part: str,
    target: sources.Overlay | sources.PrivateDrive,
    *,
    stat_cache: StatCache,
    home: homes.Move | None = None,
) -> bool:
    """False if the checkpoint has no such part. Safe to repeat after a failure.

    A private Drive is made or replaced whole. A container should be new, and of the image that the part was
    taken on: what the part does not mention stays as it is. With `home` it may be of any image.

    Raises `CheckpointNotFound`, `DriveInUse`, `Damaged`, `StoreUnavailable` or `OSError`.
    """
    if isinstance(target, sources.PrivateDrive):
        return _restore(store, checkpoint_id, part, target, stat_cache, None)
    # Duplicate it before any wait for the store, because a caller that gives up closes its descriptors.
    merged = os.dup(target.merged)
    try:
        return _restore(
            store, checkpoint_id, part, dataclasses.replace(target, merged=merged), stat_cache, home
        )
    finally:
        os.close(merged)


def _restore(
    store: CheckpointStore,
    checkpoint_id: str,
    part: str,
    target: sources.Overlay | sources.PrivateDrive,
    stat_cache: StatCache,
    home: homes.Move | None,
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
        stat_cache.memories.pop(part, None)  # its files are about to be replaced
        if isinstance(target, sources.Overlay) and found.kind == "overlay":
            _into_overlay(namespace, found.commit, target, renew, home)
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
    namespace: head.NamespaceLocation,
    commit: head.Commit,
    target: sources.Overlay,
    renew: Callable[[], None],
    home: homes.Move | None,
) -> None:
    top = decoding.decode(commit_scan.CommitScan(namespace, commit.root).read())
    if home is not None:
        top = homes.only_home(top, home, lambda names: _as_in_image(target, names))
    if target.ids:
        owners.to_outside(top, target.ids)
    steps = list(restore_plan.steps(top, applying.protected_mounts(target.merged, target.mount_points)))
    refs = (
        chunk.ref for step in steps if step.action is restore_plan.Action.CREATE for chunk in step.node.chunks
    )
    with contextlib.closing(fetching.chunks(namespace, refs, renew=renew)) as contents:
        applying.apply(target.merged, steps, contents)


def _as_in_image(target: sources.Overlay, names: tuple[bytes, ...]) -> nodes.Node:
    """A directory above the home, with the attributes that it has, or else those of a new one of root's."""
    try:
        directory = syscalls.open_directory_within(
            target.merged, os.fsdecode(b"/" + b"/".join(names)), follow_symlinks=False
        )
    except FileNotFoundError:
        return nodes.Node(stat.S_IFDIR | 0o755)
    except OSError as error:
        raise OSError(
            error.errno, f"{nodes.show(list(names))} is no plain directory in the new image"
        ) from error
    try:
        found, ids = os.fstat(directory), target.ids
    finally:
        os.close(directory)
    uid, gid = (
        (ids.users.inside(found.st_uid), ids.groups.inside(found.st_gid))
        if ids
        else (found.st_uid, found.st_gid)
    )
    return nodes.Node(found.st_mode, uid, gid, found.st_mtime_ns)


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
    copy, _ = copying.copy_commit(namespace, commit, into, {}, renew=renew)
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
