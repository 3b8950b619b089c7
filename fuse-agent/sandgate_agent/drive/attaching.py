"""Becoming a Drive's writer: claiming `head`, or resuming the claim that a state directory holds."""

import contextlib
import os
import threading
import time
from collections.abc import Callable

from msgspec.structs import replace

from sandgate_agent.drive import blobs, cache, errors, head, options, ownership, rows, writer
from sandgate_agent.drive.history import rescue
from sandgate_agent.drive.local import journal, replay, state
from sandgate_agent.drive.view import View


def resume(
    place: head.Place, settings: options.Options, directory: state.Directory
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
    seen = place.read()
    if seen is None:
        raise errors.DriveNotFound(str(place))
    if not ownership.holds(seen, identity.token):
        return rescue.rescue(place, settings, directory, identity, seen)
    claim = head.Claim(token=identity.token, holder=settings.holder)
    current = place.update(lambda old: ownership.resume(old, str(place), claim, seen_revision=seen.revision))
    if (identity.holder, identity.store_url) != (settings.holder, settings.store_url):
        directory.set_identity(replace(identity, holder=settings.holder, store_url=settings.store_url))
    return _start(place, settings, directory, _source(place, settings), claim.token, _base(place, current))


def inherit(place: head.Place, settings: options.Options, directory: state.Directory) -> writer.Writer | None:
    """As `resume`, but at once, from what is on the node. A writer that has lost the Drive stays fenced."""
    identity = directory.identity()
    if identity is None:
        return None
    base = directory.base()
    if base is None or (identity.namespace, identity.name) != (place.namespace, place.name):
        raise errors.Damaged(f"{directory.path} does not say which commit of Drive {place} it continues")
    return _start(place, settings, directory, _source(place, settings), identity.token, base, inherited=True)


def acquire(
    place: head.Place,
    settings: options.Options,
    directory: state.Directory,
    admit: Callable[[head.Record], None],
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
            state.Identity(
                store_url=settings.store_url,
                namespace=place.namespace,
                name=place.name,
                holder=claim.holder,
                token=claim.token,
            )
        )

    def decide(old: head.Head | None) -> head.Head:
        place.living(old, settings.born)
        if not ownership.holds(old, claim.token):
            admit(place.living(old).record)
        new = ownership.acquire(old, str(place), claim, take_over=settings.take_over, now=time.time_ns())
        if not fetching:  # after the above, so that a plain refusal leaves nothing in the directory
            prepare(place.living(new).commit)
        return new

    current = place.update(decide)
    fetching[0].join()
    return _start(place, settings, directory, source, claim.token, _base(place, current))


def _source(place: head.Place, settings: options.Options) -> blobs.Blobs:
    return blobs.Blobs(
        place, cache.Directory(settings.cache_dir, settings.cache_limit), frugal=settings.frugal
    )


def _fetch_root(source: blobs.Blobs, commit: head.Commit) -> None:
    with contextlib.suppress(errors.DriveError):  # whoever needs the page meets the error again
        View(source, commit, wait=True).get(rows.key(rows.ROOT, rows.INODE))


def _base(place: head.Place, current: head.Head) -> state.Base:
    return state.Base(epoch=current.epoch, commit=place.living(current).commit)


def _start(
    place: head.Place,
    settings: options.Options,
    directory: state.Directory,
    source: blobs.Blobs,
    token: str,
    base: state.Base,
    *,
    inherited: bool = False,
) -> writer.Writer:
    view, epoch = View(source, base.commit, wait=False), base.epoch
    published = ownership.published_segment(base.commit, epoch)
    with state.translating(directory.path):
        segments = replay.replay(directory, view, epoch=epoch, published=published)
        if not inherited:
            directory.set_base(base)
        log = journal.Journal(directory, segments, epoch=epoch, published=published, inherited=inherited)
    session = writer.Writer(
        place, settings, directory, log, view, token=token, epoch=epoch, inherited=inherited
    )
    session.start(fenced=base.fenced)
    return session
