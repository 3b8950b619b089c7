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
    location: head.DriveLocation,
    settings: options.Options,
    directory: state_directory.StateDirectory,
    identity: state_directory.Identity,
    seen: head.Head,
) -> str | None:
    """Clear a directory whose claim is not the writer in `seen`.

    Returns the name of the snapshot of what was unpublished, or None if there was nothing.
    """
    fenced = ownership.find_fenced(seen, identity.token)
    name = snapshots.generated_name("rescued", location.name, identity.token)
    if fenced is None and identity.store_url != settings.store_url:
        raise errors.StateInUse(f"the state directory {directory.path} belongs to another store; use another")
    if fenced is None and directory.segments():
        raise errors.Fenced(
            f"Drive {location} has no record of the commit that the journal in {directory.path} continues, "
            "so it cannot be rescued; use another state directory"
        )
    saved = snapshots.read(location, name)
    if saved is None and fenced is not None and (view := _replay(location, settings, directory, fenced)):
        saved = snapshots.save(location, name, lambda: _upload(location, name, view, fenced))
    # The order is that of a close. The journal goes before the claim, which keeps the commit that it
    # continues, and the claim goes before its token.
    directory.remove_segments()
    if fenced is not None:
        location.update_head(lambda old: ownership.release(old, str(location), identity.token))
    directory.clear()
    if saved is None:
        return None
    logger.warning("Drive %s was taken over. What was not published is now the snapshot %s", location, name)
    return name


def _replay(
    location: head.DriveLocation,
    settings: options.Options,
    directory: state_directory.StateDirectory,
    fenced: head.FencedWriter,
) -> View | None:
    published = ownership.published_segment(fenced.drive.commit, fenced.epoch)
    if not any(number > published for number in directory.segments()):
        return None
    source = blobs.BlobSource(location, cache.DiskCache(settings.cache_dir, settings.cache_limit))
    view = View(source, fenced.drive.commit, wait=True)
    with state_directory.translating_errors(directory.path):
        replay.replay(directory, view, epoch=fenced.epoch, published=published)
    return view if view.memtables[0].entries else None


def _upload(
    location: head.DriveLocation, name: str, view: View, fenced: head.FencedWriter
) -> snapshots.Snapshot:
    def base() -> head.LiveDrive:
        current = location.read_head()
        if current is None or ownership.find_fenced(current, fenced.claim.token) is None:
            raise errors.Fenced(f"Drive {location} was given up by a copy of this writer's state directory")
        # Permissions may have been tightened since.
        same = current.drive if current.drive and current.drive.born == fenced.drive.born else fenced.drive
        return head.LiveDrive(born=same.born, metadata=same.metadata, commit=fenced.drive.commit)

    source = gc_barrier.protect(location, base)
    commit = commits.build(view, epoch=fenced.epoch, segment=0, now=time.time_ns())
    rescued = head.LiveDrive(born=source.born, metadata=source.metadata, commit=commit)
    return snapshots.from_drive(location, name, rescued, uid=None)
