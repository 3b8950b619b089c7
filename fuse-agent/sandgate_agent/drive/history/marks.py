"""Marks: states of a Sandbox's Drives that it can be compared with and put back to.

One object holds all that a Sandbox has. Its key is the Sandbox's UID, which is never used twice.
"""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import gc_barrier
from sandgate_agent.store import cas_object, stores

logger = logging.getLogger(__name__)

KEPT = 100


class Mark(msgspec.Struct, frozen=True, kw_only=True):
    """The state of some Drives at one moment. A start has one Drive, and the number 0."""

    number: int = 0
    name: str | None = None
    time_ns: int
    states: tuple[head.DriveState, ...] = ()
    # The same for each attempt at one piece of work, so that a repeat finds its own mark.
    request: str = ""
    # An undo takes a mark first. This is the number of the one that it goes back to.
    undoes: int | None = None
    # Who took it and who may use it, as JSON. It means nothing to the engine.
    note: Any = None

    def state_of(self, drive: str, born: int) -> head.DriveState | None:
        return next((each for each in self.states if (each.drive, each.born) == (drive, born)), None)


class Marks(cas_object.Versioned, frozen=True, kw_only=True):
    sweep: int = 0  # a collector raises it, so that a mark which is being taken starts again
    starts: tuple[Mark, ...] = ()  # each Drive as the Sandbox first mounted it
    marks: tuple[Mark, ...] = ()  # oldest first

    def numbered(self, number: int) -> list[Mark]:
        return [each for each in (*self.starts, *self.marks) if each.number == number]

    def state_at(self, number: int, drive: str, born: int) -> head.DriveState | None:
        return next(filter(None, (each.state_of(drive, born) for each in self.numbered(number))), None)

    @property
    def roots(self) -> list[bytes]:
        return [state.commit.root for each in (*self.starts, *self.marks) for state in each.states]


class Start:
    """Notes where a Sandbox found a Drive. A writer publishes nothing until that is done."""

    def __init__(self, location: head.DriveLocation, sandbox: str | None) -> None:
        self.is_due = sandbox is not None
        self._location, self._sandbox, self._time_ns = location, sandbox or "", time.time_ns()
        self._lock = threading.Lock()

    def note(self) -> None:
        """Blocks. Raises only `StoreUnavailable`: damage to the marks must not keep data from the store."""

        def change(old: Marks, states: Sequence[head.DriveState]) -> Marks:
            (state,) = states
            if old.state_at(0, state.drive, state.born):
                return old
            others = [each for each in old.starts if each.states[0].drive != state.drive]
            return replace(old, starts=(*others, Mark(time_ns=self._time_ns, states=(state,))))

        with self._lock:
            try:
                if self.is_due:
                    _store(self._location, self._sandbox, [self._location.name], change)
            except errors.StoreUnavailable as error:
                if not isinstance(error, errors.StoreFull):
                    raise
                logger.warning("The start of Drive %s is not noted: %s", self._location, error)
            except errors.DriveError as error:
                logger.warning("The start of Drive %s is not noted: %s", self._location, error)
            self.is_due = False


def prefix(location: head.NamespaceLocation) -> str:
    return f"{location.prefix}marks/"


def read(location: head.NamespaceLocation, sandbox: str) -> Marks:
    return _object(location, sandbox).read() or Marks()


def take(location: head.NamespaceLocation, sandbox: str, drives: Sequence[str], wanted: Mark) -> Mark:
    """Give `wanted` a number and the published state of the Drives. If the last mark would do, it is that."""

    def change(old: Marks, states: Sequence[head.DriveState]) -> Marks:
        if _existing(old, wanted, states):
            return old
        made = replace(wanted, number=old.marks[-1].number + 1 if old.marks else 1, states=tuple(states))
        # A name passes to its newest use.
        kept = [replace(each, name=None) if each.name == made.name else each for each in old.marks]
        if len(kept) >= KEPT:
            kept.remove(next(each for each in kept if each.number != made.undoes))
        return replace(old, marks=(*kept, made))

    present = [location.drive(name).read_state() for name in drives]
    return _existing(read(location, sandbox), wanted, present) or _taken(
        _store(location, sandbox, drives, change), wanted
    )


def bring_up_to_date(location: head.DriveLocation, sandbox: str, number: int) -> None:
    """Put the Drive's published state in a mark that was taken a moment ago."""

    def change(old: Marks, states: Sequence[head.DriveState]) -> Marks:
        def updated(mark: Mark) -> Mark:
            return replace(
                mark, states=tuple(states[0] if each.drive == location.name else each for each in mark.states)
            )

        return replace(
            old, marks=tuple(updated(each) if each.number == number else each for each in old.marks)
        )

    _store(location, sandbox, [location.name], change)


def list_all(store: stores.Store | str) -> dict[str, list[str]]:
    """The Sandboxes that have marks, by namespace."""
    connected = head.connect(store)
    namespaces = (listed.key.removeprefix(head.INDEX) for listed in connected.list(head.INDEX))
    return {each: sandboxes(head.locate_namespace(store, each)) for each in namespaces}


def sandboxes(location: head.NamespaceLocation) -> list[str]:
    return [listed.key.removeprefix(prefix(location)) for listed in location.store.list(prefix(location))]


def delete(store: stores.Store | str, namespace: str, sandbox: str) -> None:
    location = head.locate_namespace(store, namespace)
    head.check_name(sandbox)
    location.store.delete(prefix(location) + sandbox)


def raise_sweep(location: head.NamespaceLocation, sandbox: str) -> Marks:
    """For a collector: cancel the marks that are being taken, and return the others."""
    found = _object(location, sandbox).update_if_present(lambda old: replace(old, sweep=old.sweep + 1))
    return found or Marks()


def _existing(marks: Marks, wanted: Mark, states: Sequence[head.DriveState]) -> Mark | None:
    """The mark that makes `wanted` needless. Then a command that changes nothing pushes no mark out."""
    if wanted.undoes is None and (own := [each for each in marks.marks if each.request == wanted.request]):
        return own[0]
    last = marks.marks[-1] if marks.marks else None
    if last is None or (last.note, last.undoes) != (wanted.note, wanted.undoes):
        return None
    is_same_work = last.request == wanted.request or (
        wanted.undoes is None and wanted.name in (None, last.name)
    )
    return last if is_same_work and _contents(last.states) == _contents(states) else None


def _taken(marks: Marks, wanted: Mark) -> Mark:
    return next((each for each in reversed(marks.marks) if each.request == wanted.request), marks.marks[-1])


def _contents(states: Sequence[head.DriveState]) -> list[tuple[str, int, bytes]]:
    return [(each.drive, each.born, each.commit.root) for each in states]


def _store(
    location: head.NamespaceLocation,
    sandbox: str,
    drives: Sequence[str],
    change: Callable[[Marks, Sequence[head.DriveState]], Marks],
) -> Marks:
    stored = _object(location, sandbox)

    def attempt() -> Marks:
        reserved = stored.update(lambda old: old or Marks())
        states = gc_barrier.protect_all(
            location,
            lambda: [location.drive(name).read_state() for name in drives],
            lambda found: [each.commit.root for each in found],
        )

        def decide(old: Marks | None) -> Marks:
            if old is None or ((new := change(old, states)) != old and old.sweep != reserved.sweep):
                raise gc_barrier.Overtaken
            return new

        return stored.update(decide)

    return gc_barrier.retry("a mark", attempt)


def _object(location: head.NamespaceLocation, sandbox: str) -> cas_object.CasObject[Marks]:
    head.check_name(sandbox)
    return cas_object.CasObject(location.store, prefix(location) + sandbox, b"SGMK", Marks, location.timeout)
