"""Collection of garbage: deleting the packs of a namespace that no root reaches.

Safety comes from the order of steps, not from clocks; see `ledger`. A pack that is garbage when a round
ends stays garbage for ever, so it does not matter how late the deletions arrive.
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
_OTHER = re.compile(r"ledger|(drives|trash|snapshots|checkpoints|holds)/.+")


class Collected(NamedTuple):
    packs: int
    bytes: int


def namespaces(store: stores.Store | str) -> list[str]:
    """Each that has ever had a Drive or a checkpoint."""
    return [listed.key.removeprefix(head.INDEX) for listed in head.reach(store).list(head.INDEX)]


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


def run_in(area: head.NamespaceLocation, *, keep_trash: float, min_age: float) -> tuple[Collected, bool]:
    """As `run`. Also says whether work that was under way, such as a reader's, may have kept garbage."""
    try:
        garbage, spent, held = _find_garbage(area, keep_trash, min_age)
    except gc_barrier.Overtaken:
        return Collected(0, 0), True
    garbage = [listed for listed in garbage if _is_ours(area, listed.key)]
    for key in *spent, *(listed.key for listed in garbage):
        area.store.delete(key)
    return Collected(len(garbage), sum(listed.size for listed in garbage)), held


def _find_garbage(
    area: head.NamespaceLocation, keep_trash: float, min_age: float
) -> tuple[stores.Listing, list[str], bool]:
    token = gc_barrier.begin(area)
    marker = marking.Marker(area)
    try:
        # Packs are listed first: whoever uploaded one of these has committed it, or is about to be cancelled.
        now, stored = _inventory(area)
        found = roots.gather(area, now=now, keep_trash=keep_trash)
        for root in found.lasting:
            marker.mark(root)
        # Within the round, so that an undelete is either in the ledger or refused.
        for name, born in found.expiring.items():
            roots.expire(area.drive(name), born)
        copied = gc_barrier.end(area, token)
        for root in copied:
            marker.mark(root)
        for root in found.held:
            # A reader that was frozen may renew its hold on what has gone. That must not stop collection.
            marker.mark(root, may_be_gone=True)
    except errors.Damaged:
        gc_barrier.end(area, token)  # raises if overtaken: what a later collector has deleted is no damage
        raise
    old = now - min_age * 1e9
    drafted = tuple(found.tickets)
    garbage = [
        each
        for pack, each in stored.items()
        if pack not in marker.packs and not pack.endswith(drafted) and each.modified_ns <= old
    ]
    return garbage, found.spent, bool(copied or found.held)


def _inventory(area: head.NamespaceLocation) -> tuple[int, dict[bytes, stores.Listed]]:
    """The store's own time, which it has just put on the ledger, and every pack."""
    now, stored = 0, {}
    for listed in area.store.list(area.prefix):
        name = listed.key.removeprefix(area.prefix)
        if match := _PACK.fullmatch(name):
            stored[bytes.fromhex(match[1])] = listed
        elif not _OTHER.fullmatch(name):
            raise roots.unknown(listed.key)
        elif listed.key == gc_barrier.key(area):
            now = listed.modified_ns
    return now, stored


def _is_ours(area: head.NamespaceLocation, key: str) -> bool:
    """False if the pack has gone. One of a later version means that there may be roots we cannot see."""
    stamp = area.store.get_range(key, 0, envelope.STAMP_BYTES)
    if stamp is not None and len(stamp) == envelope.STAMP_BYTES and stamp.startswith(packs.MAGIC):
        envelope.check_stamp(packs.MAGIC, stamp, key)
    return stamp is not None
