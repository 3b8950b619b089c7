"""Reading a namespace's roots for a collector, and cancelling the work that could add an older one."""

import msgspec
from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import catalog, checkpoint_slots, holds, snapshots


class Roots(msgspec.Struct):
    lasting: list[bytes] = []  # root pages
    held: list[bytes] = []
    tickets: set[bytes] = set()  # of open drafts of checkpoints, whose packs have IDs that end in them
    expiring: dict[str, int] = {}  # by name, the last Drive whose time in the trash is up
    spent: list[str] = []  # the keys of expired trash entries, and of lapsed holds and drafts


def gather(area: head.NamespaceLocation, *, now: int, keep_trash: float) -> Roots:
    """`now` is by the store's clock, as are the times in its listings."""
    roots = Roots()
    # Heads come before the trash, which is the way that a deleted Drive's commit moves.
    expired = {}
    for name in _below(area, "drives/"):
        if name.endswith("/head"):
            place = area.drive(name.removesuffix("/head"))
            current = _sweep(place)
            expired[place.name] = current.expired
            kept = [current.drive, current.trashed, *(entry.drive for entry in current.fenced)]
            roots.lasting += [each.commit.root for each in kept if each is not None]
        else:
            raise unknown(f"{area.prefix}drives/{name}")
    _gather_trash(area, roots, expired, now - int(keep_trash * 1e9))
    for name in snapshots.names(area):
        if snapshot := snapshots.settle(area, name):
            roots.lasting.append(snapshot.commit.root)
    _gather_checkpoints(area, roots, now)
    for listed in area.store.list(holds.prefix(area)):
        if listed.modified_ns < now - holds.LIFETIME * 1e9:
            roots.spent.append(listed.key)
        else:
            roots.held += holds.read(area, listed.key)
    return roots


def expire(place: head.DriveLocation, born: int) -> None:
    """Said in `head`, so that a deleter who wakes up and files its entry again cannot revive it."""
    place.update_head(
        lambda old: replace(_existing(place, old), expired=max(born, _existing(place, old).expired))
    )


def unknown(key: str) -> errors.Damaged:
    return errors.Damaged(f"{key} is of no kind that this Sandgate knows, and may keep data; upgrade it")


def _below(area: head.NamespaceLocation, folder: str) -> list[str]:
    prefix = area.prefix + folder
    return [listed.key.removeprefix(prefix) for listed in area.store.list(prefix)]


def _sweep(place: head.DriveLocation) -> head.Head:
    def decide(old: head.Head | None) -> head.Head:
        old = _existing(place, old)
        catalog.file_trash(place, old)
        return replace(old, sweep=old.sweep + 1, trashed=None)

    return place.update_head(decide)


def _existing(place: head.DriveLocation, found: head.Head | None) -> head.Head:
    if found is None:
        raise errors.Damaged(f"the head of Drive {place} is missing from the store")
    return found


def _gather_checkpoints(area: head.NamespaceLocation, roots: Roots, now: int) -> None:
    prefix = checkpoint_slots.prefix(area)
    for listed in area.store.list(prefix):
        lapsed = listed.modified_ns < now - checkpoint_slots.DRAFT_LIFETIME * 1e9
        slot = checkpoint_slots.settle(area, listed.key.removeprefix(prefix), lapsed=lapsed)
        if slot.parts is not None:
            roots.lasting += checkpoint_slots.roots_of(slot.parts)
        elif slot.kept is not None:
            roots.lasting += slot.kept
            roots.tickets.add(slot.ticket)
        elif lapsed:
            roots.spent.append(listed.key)


def _gather_trash(area: head.NamespaceLocation, roots: Roots, expired: dict[str, int], deadline: int) -> None:
    prefix = f"{area.prefix}trash/"
    waiting: set[str] = set()  # a name's entries expire oldest first, which is the order of the listing
    for listed in area.store.list(prefix):
        stored = area.store.get(listed.key)
        if stored is None:
            continue
        name = listed.key.removeprefix(prefix).partition("/")[0]
        trashed = head.decode_trashed(stored.data, listed.key)
        if trashed.born <= expired.get(name, 0):
            roots.spent.append(listed.key)
        elif listed.modified_ns <= deadline and name not in waiting:
            roots.expiring[name] = trashed.born
            roots.spent.append(listed.key)
        else:
            waiting.add(name)
            roots.lasting.append(trashed.commit.root)
