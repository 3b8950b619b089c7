"""Becoming a Drive's writer: claiming `head`, or resuming the claim that a state directory holds."""

import contextlib
import os
import threading
import time
from collections.abc import Callable

from msgspec.structs import replace

from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import head, ownership, rows
from sandgate_agent.drive.journal import journal, replay, state_directory
from sandgate_agent.drive.transfer import blobs, cache
from sandgate_agent.drive.tree.view import View
from sandgate_agent.drive.writing import rescue, writer


def resume(
    place: head.DriveLocation, settings: options.Options, directory: state_directory.StateDirectory
) -> writer.Writer | str | None:
    """Go on where the directory's last writer stopped.

    If that one has lost the Drive, the directory is cleared, and the result names the snapshot of what it
    had not published. None if there was no such work.
    """
    identity = directory.identity()
    if identity is None:
        return None
    if (identity.namespace, identity.name) != (place.namespace, place.name):
        raise errors.StateInUse(
            f"the state directory {directory.path} belongs to Drive {identity.namespace}/{identity.name}; "
            "use another"
        )
    seen = place.read_head()
    if seen is None:
        raise errors.DriveNotFound(str(place))
    if not ownership.holds(seen, identity.token):
        return rescue.rescue(place, settings, directory, identity, seen)
    claim = head.Claim(token=identity.token, holder=settings.holder)
    current = place.update_head(
        lambda old: ownership.resume(old, str(place), claim, seen_revision=seen.revision)
    )
    if (identity.holder, identity.store_url) != (settings.holder, settings.store_url):
        directory.set_identity(replace(identity, holder=settings.holder, store_url=settings.store_url))
    return _start(place, settings, directory, _source(place, settings), claim.token, _base(place, current))


def inherit(
    place: head.DriveLocation, settings: options.Options, directory: state_directory.StateDirectory
) -> writer.Writer | None:
    """As `resume`, but at once, from what is on the node. A writer that has lost the Drive stays fenced."""
    identity = directory.identity()
    if identity is None:
        return None
    base = directory.base()
    if base is None or (identity.namespace, identity.name) != (place.namespace, place.name):
        raise errors.Damaged(f"{directory.path} does not say which commit of Drive {place} it continues")
    return _start(place, settings, directory, _source(place, settings), identity.token, base, inherited=True)


def acquire(
    place: head.DriveLocation,
    settings: options.Options,
    directory: state_directory.StateDirectory,
    admit: Callable[[head.Metadata], None],
) -> writer.Writer:
    claim = head.Claim(token=os.urandom(16).hex(), holder=settings.holder)
    source, fetching = _source(place, settings), list[threading.Thread]()

    def prepare(commit: head.Commit) -> None:
        # The pages down to the root are one request a level, so they are fetched while the claim is made.
        fetching.append(threading.Thread(target=_fetch_root, args=(source, commit), daemon=True))
        fetching[0].start()
        directory.clear()
        # The token is on the disk before it is in `head`, so no crash leaves a claim that nobody can resume.
        directory.set_identity(
            state_directory.Identity(
                store_url=settings.store_url,
                namespace=place.namespace,
                name=place.name,
                holder=claim.holder,
                token=claim.token,
            )
        )

    def decide(old: head.Head | None) -> head.Head:
        place.live_drive(old, settings.born)
        if not ownership.holds(old, claim.token):
            admit(place.live_drive(old).metadata)
        new = ownership.acquire(old, str(place), claim, take_over=settings.take_over, now=time.time_ns())
        if not fetching:  # after the above, so that a plain refusal leaves nothing in the directory
            prepare(place.live_drive(new).commit)
        return new

    current = place.update_head(decide)
    fetching[0].join()
    return _start(place, settings, directory, source, claim.token, _base(place, current))


def _source(place: head.DriveLocation, settings: options.Options) -> blobs.BlobSource:
    return blobs.BlobSource(
        place, cache.DiskCache(settings.cache_dir, settings.cache_limit), low_memory=settings.low_memory
    )


def _fetch_root(source: blobs.BlobSource, commit: head.Commit) -> None:
    with contextlib.suppress(errors.DriveError):  # whoever needs the page meets the error again
        View(source, commit, wait=True).get(rows.key(rows.ROOT, rows.INODE))


def _base(place: head.DriveLocation, current: head.Head) -> state_directory.Base:
    return state_directory.Base(epoch=current.epoch, commit=place.live_drive(current).commit)


def _start(
    place: head.DriveLocation,
    settings: options.Options,
    directory: state_directory.StateDirectory,
    source: blobs.BlobSource,
    token: str,
    base: state_directory.Base,
    *,
    inherited: bool = False,
) -> writer.Writer:
    view, epoch = View(source, base.commit, wait=False), base.epoch
    published = ownership.published_segment(base.commit, epoch)
    with state_directory.translating(directory.path):
        segments = replay.replay(directory, view, epoch=epoch, published=published)
        if not inherited:
            directory.set_base(base)
        log = journal.Journal(directory, segments, epoch=epoch, published=published, inherited=inherited)
    session = writer.Writer(
        place, settings, directory, log, view, token=token, epoch=epoch, inherited=inherited
    )
    session.start(fenced=base.fenced)
    return session
