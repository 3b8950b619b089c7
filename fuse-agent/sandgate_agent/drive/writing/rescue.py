"""Clearing the state directory of a writer that has lost its Drive, without losing its work."""

import logging
import time

from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import head, ownership
from sandgate_agent.drive.history import gc_barrier, snapshots
from sandgate_agent.drive.journal import replay, state_directory
from sandgate_agent.drive.transfer import blobs, cache
from sandgate_agent.drive.tree import commits
from sandgate_agent.drive.tree.view import View

logger = logging.getLogger(__name__)


def rescue(
    place: head.DriveLocation,
    settings: options.Options,
    directory: state_directory.StateDirectory,
    identity: state_directory.Identity,
    seen: head.Head,
) -> str | None:
    """For a claim that `seen` does not have. Returns the snapshot of what was unpublished, if any."""
    ousted = ownership.ousted(seen, identity.token)
    name = snapshots.generated_name("rescued", place.name, identity.token)
    if ousted is None and identity.store_url != settings.store_url:
        raise errors.StateInUse(f"the state directory {directory.path} belongs to another store; use another")
    if ousted is None and directory.segments():
        raise errors.Fenced(
            f"Drive {place} has no record of the commit that the journal in {directory.path} continues, "
            "so it cannot be rescued; use another state directory"
        )
    saved = snapshots.read(place, name)
    if saved is None and ousted is not None and (view := _replayed(place, settings, directory, ousted)):
        saved = snapshots.save(place, name, lambda: _upload(place, name, view, ousted))
    # As in a close: a journal never outlasts the commit that it continues, nor the claim its token.
    directory.remove_segments()
    if ousted is not None:
        place.update_head(lambda old: ownership.release(old, str(place), identity.token))
    directory.clear()
    if saved is None:
        return None
    logger.warning("Drive %s was taken over. What was not published is now the snapshot %s", place, name)
    return name


def _replayed(
    place: head.DriveLocation,
    settings: options.Options,
    directory: state_directory.StateDirectory,
    ousted: head.Ousted,
) -> View | None:
    published = ownership.published_segment(ousted.drive.commit, ousted.epoch)
    if not any(number > published for number in directory.segments()):
        return None
    source = blobs.BlobSource(place, cache.DiskCache(settings.cache_dir, settings.cache_limit))
    view = View(source, ousted.drive.commit, wait=True)
    with state_directory.translating(directory.path):
        replay.replay(directory, view, epoch=ousted.epoch, published=published)
    return view if view.layers[0].records else None


def _upload(place: head.DriveLocation, name: str, view: View, ousted: head.Ousted) -> snapshots.Snapshot:
    def base() -> head.Living:
        current = place.read_head()
        if current is None or ownership.ousted(current, ousted.claim.token) is None:
            raise errors.Fenced(f"Drive {place} was given up by a copy of this writer's state directory")
        # Permissions may have been tightened since.
        same = current.drive if current.drive and current.drive.born == ousted.drive.born else ousted.drive
        return head.Living(born=same.born, metadata=same.metadata, commit=ousted.drive.commit)

    source = gc_barrier.carry(place, base)
    commit = commits.build(view, epoch=ousted.epoch, segment=0, now=time.time_ns())
    rescued = head.Living(born=source.born, metadata=source.metadata, commit=commit)
    return snapshots.of(place, name, rescued, uid=None)
