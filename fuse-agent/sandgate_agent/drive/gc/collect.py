"""One round of collection: deleting the packs of a namespace that no root reaches.

Safety comes from the order of steps, not from clocks; see `gc_barrier`. A pack that is garbage when a
round ends stays garbage for ever, so it does not matter how late the deletions arrive.
"""

import re
from typing import NamedTuple

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, packs
from sandgate_agent.drive.gc import marking, roots
from sandgate_agent.drive.history import gc_barrier
from sandgate_agent.store import envelope, stores

KEEP_TRASH = 7 * 24 * 3600.0
MIN_AGE = 3600.0

_PACK = re.compile(r"packs/[0-9a-f]{2}/([0-9a-f]{32})")
_OTHER = re.compile(r"ledger|(drives|trash|snapshots|checkpoints|holds|marks|ancestry)/.+")


class Collected(NamedTuple):
    """What a round deleted."""

    packs: int
    bytes: int


def namespaces(store: stores.Store | str) -> list[str]:
    """Every namespace that has ever had a Drive or a checkpoint."""
    return [listed.key.removeprefix(head.INDEX) for listed in head.connect(store).list(head.INDEX)]


def run(
    store: stores.Store | str, namespace: str, *, keep_trash: float = KEEP_TRASH, min_age: float = MIN_AGE
) -> Collected:
    """Expire trash older than `keep_trash` seconds, and delete unreached packs older than `min_age`.

    Raises `Damaged`, having deleted nothing, if a root or a page cannot be read. Of two collectors that
    overlap, the earlier gives way and reports nothing deleted.
    """
    if not (keep_trash >= 0 and min_age >= 0):
        raise errors.Misconfigured("keep_trash and spare cannot be negative")
    return run_in(head.locate_namespace(store, namespace), keep_trash=keep_trash, min_age=min_age)[0]


def run_in(location: head.NamespaceLocation, *, keep_trash: float, min_age: float) -> tuple[Collected, bool]:
    """As `run`. Also says whether work that was under way, such as a reader's, may have kept garbage."""
    try:
        garbage, expired_keys, held = _find_garbage(location, keep_trash, min_age)
    except gc_barrier.Overtaken:
        return Collected(0, 0), True
    garbage = [listed for listed in garbage if _may_delete(location, listed.key)]
    for key in *expired_keys, *(listed.key for listed in garbage):
        location.store.delete(key)
    return Collected(len(garbage), sum(listed.size for listed in garbage)), held


def _find_garbage(
    location: head.NamespaceLocation, keep_trash: float, min_age: float
) -> tuple[stores.Listing, list[str], bool]:
    token = gc_barrier.begin_round(location)
    marker = marking.Marker(location)
    try:
        # List the packs first. Whoever uploaded one of them has either committed it, or will be cancelled
        # while the roots are gathered.
        now, stored = _inventory(location)
        found = roots.gather(location, now=now, keep_trash=keep_trash)
        for root in found.lasting:
            marker.mark(root)
        # Expire within the round, so that an undelete is either seen at the barrier or refused.
        for name, born in found.expiring.items():
            roots.expire_trash(location.drive(name), born)
        copied = gc_barrier.end_round(location, token)
        for root in copied:
            marker.mark(root)
        for root in found.held:
            # A reader that was frozen may renew its hold on what has gone. That must not stop collection.
            marker.mark(root, may_be_gone=True)
    except errors.Damaged:
        # Raises if a later collector took over: what that one deleted is not damage.
        gc_barrier.end_round(location, token)
        raise
    old = now - min_age * 1e9
    open_tickets = tuple(found.tickets)
    garbage = [
        each
        for pack, each in stored.items()
        if pack not in marker.packs and not pack.endswith(open_tickets) and each.modified_ns <= old
    ]
    return garbage, found.expired_keys, bool(copied or found.held)


def _inventory(location: head.NamespaceLocation) -> tuple[int, dict[bytes, stores.Listed]]:
    """The store's own time, and every pack. The time is that of the GC barrier, which was just written."""
    now, stored = 0, {}
    for listed in location.store.list(location.prefix):
        name = listed.key.removeprefix(location.prefix)
        if match := _PACK.fullmatch(name):
            stored[bytes.fromhex(match[1])] = listed
        elif not _OTHER.fullmatch(name):
            raise roots.unknown_object_error(listed.key)
        elif listed.key == gc_barrier.key(location):
            now = listed.modified_ns
    return now, stored


def _may_delete(location: head.NamespaceLocation, key: str) -> bool:
    """False if the pack has gone. One of a later version raises, since that release may have other roots."""
    stamp = location.store.get_range(key, 0, envelope.STAMP_BYTES)
    if stamp is not None and len(stamp) == envelope.STAMP_BYTES and stamp.startswith(packs.MAGIC):
        envelope.check_stamp(packs.MAGIC, stamp, key)
    return stamp is not None
