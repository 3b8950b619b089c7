"""Collecting one namespace: list its packs, read its roots in a round, mark, then delete and repack.

Safety comes from the order of steps, not from clocks; see `gc_barrier`. A blob that is garbage when a
round ends stays garbage for ever, so it does not matter how late the marking and the deletions come.
"""

import contextlib
import logging
import sqlite3
from collections.abc import Callable
from typing import NamedTuple

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.gc import inventory, marking, progress, roots, sweeping
from sandgate_agent.drive.gc.progress import Stage
from sandgate_agent.drive.history import gc_barrier
from sandgate_agent.store import stores

logger = logging.getLogger(__name__)

KEEP_TRASH = 7 * 24 * 3600.0
MIN_AGE = 3600.0


class Collected(NamedTuple):
    """The packs that were deleted, and the bytes that deleting and repacking freed."""

    packs: int
    bytes: int


class Policy(NamedTuple):
    """What a collector may do."""

    keep_trash: float = KEEP_TRASH  # seconds
    min_age: float = MIN_AGE  # seconds for which a new pack is left alone
    repack: bool = False  # only if everything that reads the store can read repacked packs


def namespaces(store: stores.Store | str) -> list[str]:
    """Every namespace that has ever had a Drive or a checkpoint."""
    return [listed.key.removeprefix(head.INDEX) for listed in head.connect(store).list(head.INDEX)]


def run(
    store: stores.Store | str,
    namespace: str,
    *,
    keep_trash: float = KEEP_TRASH,
    min_age: float = MIN_AGE,
    repack: bool = False,
) -> Collected:
    """Collect from start to end, in memory.

    Raises `Damaged`, having deleted nothing, if a root or a page cannot be read. Of two collectors that
    overlap, the earlier may give way and report nothing deleted.
    """
    return run_in(head.locate_namespace(store, namespace), Policy(keep_trash, min_age, repack))[0]


def run_in(location: head.NamespaceLocation, policy: Policy) -> tuple[Collected, bool]:
    """As `run`. Also says whether work that was under way, such as a reader's, may have kept garbage."""
    state = _work(location, policy, None, lambda: False)
    return Collected(state.packs, state.bytes), state.may_have_kept


def advance(
    location: head.NamespaceLocation, policy: Policy, path: str, *, should_pause: Callable[[], bool]
) -> Collected | None:
    """As `run`, but go on from the progress in the file `path`. None if it paused, after one step or more.

    The file stays after a pause, a crash or an outage. Only one caller at a time may use it.
    """
    try:
        state = _work(location, policy, path, should_pause)
    except errors.Damaged:
        progress.remove(path)  # the remedy, such as deleting a snapshot, changes the roots
        raise
    except (sqlite3.Error, OSError) as error:
        # The full disk may be the store's own, which only collection can free.
        logger.warning("Collecting %s in memory, because %s cannot be used: %s", location, path, error)
        with contextlib.suppress(OSError):
            progress.remove(path)
        return run_in(location, policy)[0]
    if state.stage is not Stage.FINISHED:
        return None
    progress.remove(path)
    return Collected(state.packs, state.bytes)


def _work(
    location: head.NamespaceLocation, policy: Policy, path: str | None, should_pause: Callable[[], bool]
) -> progress.State:
    if not (policy.keep_trash >= 0 and policy.min_age >= 0):
        raise errors.Misconfigured("keep_trash and min_age cannot be negative")
    with contextlib.closing(progress.Progress(path)) as known:
        # Marks are good for ever, but only in the store that they were made in, which may have been replaced.
        if known.state.token and not gc_barrier.is_latest(location, known.state.token):
            known.start_again()
        collector = _Collector(location, policy, known)
        try:
            while known.state.stage is not Stage.FINISHED:
                with known.step():
                    collector.step()
                if should_pause():
                    break
        except gc_barrier.Overtaken:
            return progress.State(stage=Stage.FINISHED, may_have_kept=True)
        return known.state


class _Collector:
    """The stages, in order."""

    def __init__(self, location: head.NamespaceLocation, policy: Policy, known: progress.Progress) -> None:
        self._location, self._policy, self._known, self._state = location, policy, known, known.state
        self._marker = marking.Marker(location, known)
        self._sweeper = sweeping.Sweeper(location, known, min_age=policy.min_age, repack=policy.repack)

    def step(self) -> None:
        state = self._state
        try:
            match state.stage:
                # The packs come first. Whoever uploaded one of them has either committed it, or will be
                # cancelled while the roots are gathered.
                case Stage.LISTING:
                    if not inventory.list_some_packs(self._location, self._known):
                        state.stage = Stage.GATHERING
                case Stage.GATHERING:
                    self._gather()
                    state.stage = Stage.MARKING
                case Stage.MARKING:
                    if not self._marker.mark_some():
                        state.stage = Stage.SWEEPING
                case Stage.SWEEPING:
                    if not self._sweeper.sweep_some():
                        expired = roots.still_expired(self._location, state.expired_keys, now=state.now)
                        sweeping.delete_all(self._location, expired)
                        state.stage = Stage.FINISHED
        except errors.Damaged:
            # What a later collector deleted is not damage.
            if state.token and not gc_barrier.is_latest(self._location, state.token):
                raise gc_barrier.Overtaken from None
            raise

    def _gather(self) -> None:
        """The whole round. It reads no page, so it is short however much is stored."""
        location, state = self._location, self._state
        token = gc_barrier.begin_round(location)
        try:
            state.now = inventory.check_other_objects(location)
            found = roots.gather(location, now=state.now, keep_trash=self._policy.keep_trash)
            # Expire within the round, so that an undelete is either seen at the barrier or refused.
            for name, born in found.expiring.items():
                roots.expire_trash(location.drive(name), born)
        except errors.Damaged:
            gc_barrier.end_round(location, token)
            raise
        copied = gc_barrier.end_round(location, token)
        self._known.add_pages([*found.lasting, *copied])
        state.token, state.by_blob, state.may_have_kept = (
            token,
            self._policy.repack,
            bool(copied or found.held),
        )
        state.held, state.tickets, state.expired_keys = found.held, sorted(found.tickets), found.expired_keys
