"""Reading a namespace's roots for a collector, and cancelling the work that could add an older one."""

import functools

import msgspec
from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.gc import parallel
from sandgate_agent.drive.history import ancestry, catalog, checkpoint_slots, holds, marks, snapshots


class Roots(msgspec.Struct):
    """What a round must keep, and what has expired."""

    lasting: list[bytes] = []  # the root pages of every commit that must be whole
    held: list[bytes] = []  # the root pages in readers' holds, which may have gone already
    tickets: set[bytes] = set()  # of open checkpoint uploads, whose packs have IDs that end in them
    expiring: dict[str, int] = {}  # by name, the last Drive whose time in the trash is up
    expired_keys: list[str] = []  # the keys of expired trash entries, and of lapsed holds and uploads


def gather(namespace: head.NamespaceLocation, *, now: int, keep_trash: float) -> Roots:
    """`now` is by the store's clock, as are the times in its listings."""
    roots = Roots()
    # Read heads before the trash, because a deleted Drive's commit moves from the one to the other.
    names = _below(namespace, "drives/")
    if unknown := [name for name in names if not name.endswith("/head")]:
        raise unknown_object_error(f"{namespace.prefix}drives/{unknown[0]}")
    drives = [namespace.drive(name.removesuffix("/head")) for name in names]
    heads = dict(zip((each.name for each in drives), parallel.each(_raise_sweep, drives), strict=True))
    for current in heads.values():
        kept = [current.drive, current.trashed, *(entry.drive for entry in current.fenced)]
        roots.lasting += [each.commit.root for each in kept if each is not None]
    expired = {name: each.expired for name, each in heads.items()}
    _gather_trash(namespace, roots, expired, now - int(keep_trash * 1e9))
    slots = parallel.each(
        functools.partial(snapshots.cancel_reservation, namespace), snapshots.names(namespace)
    )
    roots.lasting += [snapshot.commit.root for snapshot in slots if snapshot]
    _gather_checkpoints(namespace, roots, now)
    for marked in parallel.each(functools.partial(marks.raise_sweep, namespace), marks.sandboxes(namespace)):
        roots.lasting += marked.roots
    _gather_ancestry(namespace, roots, heads)
    standing, lapsed = _holds(namespace, now)
    roots.expired_keys += lapsed
    for held in parallel.each(functools.partial(holds.read, namespace), standing):
        roots.held += held
    return roots


def still_expired(namespace: head.NamespaceLocation, keys: list[str], *, now: int) -> list[str]:
    """`keys`, less the holds that were renewed and the uploads that began again since `gather`."""
    revived = set()
    if any(key.startswith(holds.prefix(namespace)) for key in keys):
        revived.update(_holds(namespace, now)[0])
    prefix = checkpoint_slots.prefix(namespace)
    for key in (each for each in keys if each.startswith(prefix)):
        if checkpoint_slots.cancel_unfinished(namespace, key.removeprefix(prefix), lapsed=False).ticket:
            revived.add(key)
    return [key for key in keys if key not in revived]


def expire_trash(location: head.DriveLocation, born: int) -> None:
    """Note the expiry in `head`, so that a stalled deleter cannot revive the entry by storing it again."""
    location.update_head(
        lambda old: replace(
            _require_head(location, old), expired=max(born, _require_head(location, old).expired)
        )
    )


def unknown_object_error(key: str) -> errors.Damaged:
    return errors.Damaged(f"{key} is of no kind that this Sandgate knows, and may keep data; upgrade it")


def _below(namespace: head.NamespaceLocation, folder: str) -> list[str]:
    prefix = namespace.prefix + folder
    return [listed.key.removeprefix(prefix) for listed in namespace.store.list(prefix)]


def _holds(namespace: head.NamespaceLocation, now: int) -> tuple[list[str], list[str]]:
    """The keys of those that stand, and of those that have lapsed."""
    found, oldest = namespace.store.list(holds.prefix(namespace)), now - holds.LIFETIME * 1e9
    return (
        [listed.key for listed in found if listed.modified_ns >= oldest],
        [listed.key for listed in found if listed.modified_ns < oldest],
    )


def _raise_sweep(location: head.DriveLocation) -> head.Head:
    def decide(old: head.Head | None) -> head.Head:
        old = _require_head(location, old)
        catalog.copy_to_trash(location, old)
        return replace(old, sweep=old.sweep + 1, trashed=None)

    return location.update_head(decide)


def _require_head(location: head.DriveLocation, found: head.Head | None) -> head.Head:
    if found is None:
        raise errors.Damaged(f"the head of Drive {location} is missing from the store")
    return found


def _gather_checkpoints(namespace: head.NamespaceLocation, roots: Roots, now: int) -> None:
    prefix = checkpoint_slots.prefix(namespace)
    lapses = {
        listed.key: listed.modified_ns < now - checkpoint_slots.UPLOAD_LIFETIME * 1e9
        for listed in namespace.store.list(prefix)
    }

    def cancel(key: str) -> checkpoint_slots.Slot:
        return checkpoint_slots.cancel_unfinished(namespace, key.removeprefix(prefix), lapsed=lapses[key])

    for key, slot in zip(lapses, parallel.each(cancel, list(lapses)), strict=True):
        if slot.parts is not None:
            roots.lasting += checkpoint_slots.roots_of(slot.parts)
        elif slot.kept is not None:
            roots.lasting += slot.kept
            roots.tickets.add(slot.ticket)
        elif lapses[key]:
            roots.expired_keys.append(key)


def _gather_ancestry(namespace: head.NamespaceLocation, roots: Roots, heads: dict[str, head.Head]) -> None:
    def is_gone(member: ancestry.Member) -> bool:
        # A fork takes its `born` before it exists. One that took it before `sweep` rose will never exist.
        seen = heads.get(member.drive)
        return (
            seen is not None
            and member.born <= seen.epoch
            and not (seen.drive and seen.drive.born == member.born)
        )

    members = list(ancestry.members(namespace))
    for pruned in parallel.each(lambda member: ancestry.prune(namespace, member, is_gone), members):
        roots.lasting += pruned.roots
    roots.expired_keys += [ancestry.key(namespace, member) for member in members if is_gone(member)]


def _gather_trash(
    namespace: head.NamespaceLocation, roots: Roots, expired: dict[str, int], deadline: int
) -> None:
    prefix = f"{namespace.prefix}trash/"
    waiting: set[str] = set()  # a name's entries expire oldest first, which is the order of the listing
    entries = namespace.store.list(prefix)
    contents = parallel.each(namespace.store.get, [listed.key for listed in entries])
    for listed, stored in zip(entries, contents, strict=True):
        if stored is None:
            continue
        name = listed.key.removeprefix(prefix).partition("/")[0]
        trashed = head.decode_trashed(stored.data, listed.key)
        if trashed.born <= expired.get(name, 0):
            roots.expired_keys.append(listed.key)
        elif listed.modified_ns <= deadline and name not in waiting:
            roots.expiring[name] = trashed.born
            roots.expired_keys.append(listed.key)
        else:
            waiting.add(name)
            roots.lasting.append(trashed.commit.root)
