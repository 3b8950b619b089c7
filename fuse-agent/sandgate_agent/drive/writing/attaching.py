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
from sandgate_agent.drive.writing import disk_budget, rescue, writer


def resume(
    location: head.DriveLocation, settings: options.Options, directory: state_directory.StateDirectory
) -> writer.Writer | str | None:
    """Continue where the directory's last writer stopped.

    If that one has lost the Drive, the directory is cleared, and the result names the snapshot of what it
    had not published. None if there was no such work.
    """
    identity = directory.identity()
    if identity is None:
        return None
    if (identity.namespace, identity.name) != (location.namespace, location.name):
        raise errors.StateInUse(
            f"the state directory {directory.path} belongs to Drive {identity.namespace}/{identity.name}; "
            "use another"
        )
    seen = location.read_head()
    if seen is None:
        raise errors.DriveNotFound(str(location))
    if not ownership.is_writer(seen, identity.token):
        return rescue.rescue(location, settings, directory, identity, seen)
    claim = head.Claim(token=identity.token, holder=settings.holder)
    current = location.update_head(
        lambda old: ownership.resume(old, str(location), claim, seen_revision=seen.revision)
    )
    if (identity.holder, identity.store_url) != (settings.holder, settings.store_url):
        directory.set_identity(replace(identity, holder=settings.holder, store_url=settings.store_url))
    return _start(
        location, settings, directory, _blob_source(location, settings), claim.token, _base(location, current)
    )


def inherit(
    location: head.DriveLocation, settings: options.Options, directory: state_directory.StateDirectory
) -> writer.Writer | None:
    """As `resume`, but at once, from what is on the node. A writer that has lost the Drive stays fenced."""
    identity = directory.identity()
    if identity is None:
        return None
    base = directory.base()
    if base is None or (identity.namespace, identity.name) != (location.namespace, location.name):
        raise errors.Damaged(f"{directory.path} does not say which commit of Drive {location} it continues")
    if base.replacing:
        base = _after_replacement(location, head.Claim(token=identity.token, holder=settings.holder), base)
        directory.set_base(base)
    return _start(
        location, settings, directory, _blob_source(location, settings), identity.token, base, inherited=True
    )


def acquire(
    location: head.DriveLocation,
    settings: options.Options,
    directory: state_directory.StateDirectory,
    admit: Callable[[head.Metadata], None],
) -> writer.Writer:
    claim = head.Claim(token=os.urandom(16).hex(), holder=settings.holder)
    source, fetching = _blob_source(location, settings), list[threading.Thread]()

    def prepare(commit: head.Commit) -> None:
        # The pages down to the root are one request a level, so they are fetched while the claim is made.
        fetching.append(threading.Thread(target=_fetch_root, args=(source, commit), daemon=True))
        fetching[0].start()
        directory.clear()
        # The token is on the disk before it is in `head`, so no crash leaves a claim that nobody can resume.
        directory.set_identity(
            state_directory.Identity(
                store_url=settings.store_url,
                namespace=location.namespace,
                name=location.name,
                holder=claim.holder,
                token=claim.token,
                sandbox_uid=settings.sandbox_uid,
            )
        )

    def decide(old: head.Head | None) -> head.Head:
        location.live_drive(old, settings.born)
        if not ownership.is_writer(old, claim.token):
            admit(location.live_drive(old).metadata)
        new = ownership.acquire(old, str(location), claim, take_over=settings.take_over, now=time.time_ns())
        if not fetching:  # after the above, so that a plain refusal leaves nothing in the directory
            prepare(location.live_drive(new).commit)
        return new

    current = location.update_head(decide)
    fetching[0].join()
    return _start(location, settings, directory, source, claim.token, _base(location, current))


def _after_replacement(
    location: head.DriveLocation, claim: head.Claim, base: state_directory.Base
) -> state_directory.Base:
    """The last writer died in an undo or a merge, with an empty journal. Only `head` knows how that ended."""
    try:
        seen, _ = ownership.require_writer(location.read_head(), str(location), claim.token)
        current = location.update_head(
            lambda old: ownership.resume(old, str(location), claim, seen_revision=seen.revision)
        )
    except errors.Fenced:
        return replace(base, fenced=True)
    return _base(location, current)


def _blob_source(location: head.DriveLocation, settings: options.Options) -> blobs.BlobSource:
    return blobs.BlobSource(
        location,
        cache.DiskCache(settings.cache_dir, settings.cache_limit),
        low_memory=settings.low_memory,
        is_store_local=disk_budget.is_store_on_disk(settings),
    )


def _fetch_root(source: blobs.BlobSource, commit: head.Commit) -> None:
    with contextlib.suppress(errors.DriveError):  # whoever needs the page meets the error again
        View(source, commit, wait=True).get(rows.key(rows.ROOT, rows.INODE))


def _base(location: head.DriveLocation, current: head.Head) -> state_directory.Base:
    return state_directory.Base(epoch=current.epoch, commit=location.live_drive(current).commit)


def _start(
    location: head.DriveLocation,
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
    with state_directory.translating_errors(directory.path):
        segments = replay.replay(directory, view, epoch=epoch, published=published)
        if not inherited:
            directory.set_base(base)
        opened_journal = journal.Journal(
            directory, segments, epoch=epoch, published=published, inherited=inherited
        )
    session = writer.Writer(
        location, settings, directory, opened_journal, view, token=token, epoch=epoch, inherited=inherited
    )
    session.start(fenced=base.fenced)
    return session
