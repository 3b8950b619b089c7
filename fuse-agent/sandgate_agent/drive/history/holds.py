"""Holds: the commits that a reader is using, kept from the collector for as long as it renews them."""

import contextlib
import logging
import os
import threading
import time
from collections.abc import Callable, Iterable

import msgspec

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import gc_barrier
from sandgate_agent.store import envelope

logger = logging.getLogger(__name__)

RENEWAL = 60.0  # seconds, on the reader's clock
LIFETIME = 3600.0  # seconds, on the store's clock


class _Stored(msgspec.Struct, frozen=True, kw_only=True):
    roots: list[bytes]


def prefix(area: head.NamespaceLocation) -> str:
    return f"{area.prefix}holds/"


def read(area: head.NamespaceLocation, key: str) -> list[bytes]:
    """The root pages that a hold keeps."""
    stored = area.store.get(key)
    return envelope.unseal(b"SGHO", stored.data, _Stored, key).roots if stored else []


class Hold:
    """Every method blocks. A reader that cannot write its hold goes on without, and tries again later."""

    def __init__(self, area: head.NamespaceLocation) -> None:
        self._area, self._key = area, prefix(area) + os.urandom(16).hex()
        self._lock = threading.Lock()
        self._roots: frozenset[bytes] = frozenset()
        self._due = 0.0
        self._failing = self._dropped = False

    def take(self, read: Callable[[], gc_barrier.Source], keeping: Iterable[bytes] = ()) -> gc_barrier.Source:
        """Hold the commit that `read` finds in a root, and the root pages in `keeping`, and nothing else."""
        kept = frozenset(keeping)
        found: list[gc_barrier.Source] = []

        def read_and_hold() -> gc_barrier.Source:
            found.append(read())
            self.keep(kept | {found[-1].commit.root})
            return found[-1]

        try:
            return gc_barrier.persist("a reader's hold", lambda: gc_barrier.carry(self._area, read_and_hold))
        except errors.StoreUnavailable:
            if not found:
                raise
            return found[-1]
        except errors.DriveError:
            # Trouble with the ledger only leaves the hold unsure. Trouble with the source comes up again.
            return read_and_hold()

    def keep(self, roots: Iterable[bytes]) -> None:
        """Hold just these, which `take` has given. Writes only if they differ, or a renewal is due."""
        wanted = frozenset(roots)
        with self._lock:
            current = wanted == self._roots or self._failing
            if self._dropped or (current and time.monotonic() < self._due):
                return
            self._roots, self._due = wanted, time.monotonic() + RENEWAL
            try:
                self._area.store.put(self._key, envelope.seal(b"SGHO", _Stored(roots=sorted(wanted))))
            except errors.DriveError as error:
                if not self._failing:
                    logger.warning("Reading %s without a hold against the collector: %s", self._area, error)
                self._failing = True
            else:
                self._failing = False

    def drop(self) -> None:
        with self._lock:
            written, self._dropped = self._roots and not (self._dropped or self._failing), True
            if written:
                with contextlib.suppress(errors.DriveError):  # it lapses by itself
                    self._area.store.delete(self._key)
