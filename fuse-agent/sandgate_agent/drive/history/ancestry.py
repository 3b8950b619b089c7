"""What a fork has in common with other Drives: the states that it began from, and those of its merges.

A Drive is named here by its name and its `born`, so a later Drive of that name has no part in it.
"""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import gc_barrier
from sandgate_agent.store import cas_object

MAX_ANCESTORS = MAX_MERGES = 16


class Member(NamedTuple):
    drive: str
    born: int


class Merge(msgspec.Struct, frozen=True, kw_only=True):
    """The last merge between two Drives, in either direction."""

    common: head.DriveState  # names the other Drive. Its commit is what the two have had in common since
    time_ns: int
    request: str
    changes: int
    snapshot: str | None


class Ancestry(cas_object.Versioned, frozen=True, kw_only=True):
    sweep: int = 0  # a collector raises it, so that a merge which is being noted starts again
    source: Member | None = None  # it stays when that Drive has gone
    ancestors: tuple[head.DriveState, ...] = ()  # its source as it was forked, that one's source, and so on
    merges: tuple[Merge, ...] = ()

    @property
    def roots(self) -> list[bytes]:
        return [each.commit.root for each in (*self.ancestors, *(merge.common for merge in self.merges))]


class Common(NamedTuple):
    """The last state that two Drives shared, and the merge that made it so, if one did."""

    commit: head.Commit
    merge: Merge | None = None


class MergeNote:
    """Noting a merge: `reserve`, read the commits through `gc_barrier.protect_all`, then `write`."""

    def __init__(self, location: head.NamespaceLocation, source: Member, target: Member) -> None:
        # A Drive can have any number of forks, so a merge into the source is kept with the fork.
        keeper, self._other = (
            (source, target) if read(location, source).source == target else (target, source)
        )
        self._stored, self._sweep = _object(location, keeper), 0

    def reserve(self) -> None:
        self._sweep = self._stored.update(lambda old: old or Ancestry()).sweep

    def write(self, commit: head.Commit, request: str, changes: int, snapshot: str | None) -> None:
        """Raises `Overtaken`."""
        common = head.DriveState(drive=self._other.drive, born=self._other.born, commit=commit)
        made = Merge(
            common=common, time_ns=time.time_ns(), request=request, changes=changes, snapshot=snapshot
        )

        def decide(old: Ancestry | None) -> Ancestry:
            if old is not None and made in old.merges:
                return old
            if old is None or old.sweep != self._sweep:
                raise gc_barrier.Overtaken
            rest = [each for each in old.merges if member(each.common) != self._other]
            rest.sort(key=lambda each: member(each.common) != old.source)
            return replace(old, merges=(made, *rest)[:MAX_MERGES])

        self._stored.update(decide)


def member(state: head.DriveState) -> Member:
    return Member(state.drive, state.born)


def read(location: head.NamespaceLocation, whose: Member) -> Ancestry:
    return _object(location, whose).read() or Ancestry()


def of_fork(location: head.NamespaceLocation, source: head.DriveState) -> Ancestry:
    """What a new fork of this state begins with. Read it through `gc_barrier.protect_all`."""
    earlier = read(location, member(source)).ancestors
    return Ancestry(source=member(source), ancestors=(source, *earlier)[:MAX_ANCESTORS])


def create(location: head.NamespaceLocation, whose: Member, ancestry: Ancestry) -> bool:
    """False if `whose` has another already."""
    stored = _object(location, whose).update(lambda old: old or ancestry)
    return replace(stored, revision=ancestry.revision) == ancestry


def common(location: head.NamespaceLocation, one: Member, other: Member) -> Common | None:
    return _common(one, read(location, one), other, read(location, other))


def members(location: head.NamespaceLocation) -> Iterator[Member]:
    prefix = f"{location.prefix}ancestry/"
    for listed in location.store.list(prefix):
        drive, _, born = listed.key.removeprefix(prefix).partition("/")
        yield Member(drive, int(born))


def prune(location: head.NamespaceLocation, whose: Member, is_gone: Callable[[Member], bool]) -> Ancestry:
    """For a collector: drop what concerns a deleted Drive, cancel notes under way, and return the rest."""

    def stays(state: head.DriveState) -> bool:
        return not (is_gone(whose) or is_gone(member(state)))

    def decide(old: Ancestry) -> Ancestry:
        merges = tuple(each for each in old.merges if stays(each.common))
        return replace(old, sweep=old.sweep + 1, ancestors=tuple(filter(stays, old.ancestors)), merges=merges)

    return _object(location, whose).update_if_present(decide) or Ancestry()


def key(location: head.NamespaceLocation, whose: Member) -> str:
    head.check_name(whose.drive)
    return f"{location.prefix}ancestry/{whose.drive}/{whose.born:020d}"


def _common(one: Member, ones: Ancestry, other: Member, others: Ancestry) -> Common | None:
    merges = [
        *(each for each in ones.merges if member(each.common) == other),
        *(each for each in others.merges if member(each.common) == one),
    ]
    if last := max(merges, key=lambda each: each.time_ns, default=None):
        return Common(last.common.commit, last)
    theirs = {member(each): each.commit for each in others.ancestors}
    if one in theirs:
        return Common(theirs[one])
    for state in ones.ancestors:
        if member(state) == other:
            return Common(state.commit)
        if found := theirs.get(member(state)):
            return Common(min(state.commit, found, key=lambda each: (each.epoch, each.segment, each.time_ns)))
    return None


def _object(location: head.NamespaceLocation, whose: Member) -> cas_object.CasObject[Ancestry]:
    return cas_object.CasObject(location.store, key(location, whose), b"SGAN", Ancestry, location.timeout)
