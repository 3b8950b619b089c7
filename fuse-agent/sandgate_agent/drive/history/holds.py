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
    """The body of a hold's object."""

    roots: list[bytes]


def prefix(location: head.NamespaceLocation) -> str:
    return f"{location.prefix}holds/"


def read(location: head.NamespaceLocation, key: str) -> list[bytes]:
    """The root pages that a hold keeps."""
    stored = location.store.get(key)
    return envelope.unseal(b"SGHO", stored.data, _Stored, key).roots if stored else []


class Hold:
    """One reader's hold.

    Every method blocks. If the hold cannot be written, the reader goes on without it and tries again later.
    """

    def __init__(self, location: head.NamespaceLocation) -> None:
        self._location, self._key = location, prefix(location) + os.urandom(16).hex()
        self._lock = threading.Lock()
        self._roots: frozenset[bytes] = frozenset()
        self._renew_at = 0.0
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
            return gc_barrier.retry(
                "a reader's hold", lambda: gc_barrier.protect(self._location, read_and_hold)
            )
        except errors.StoreUnavailable:
            if not found:
                raise
            return found[-1]
        except errors.DriveError:
            # If the GC barrier failed, the hold is merely not certain. If `read` failed, it fails again here.
            return read_and_hold()

    def keep(self, roots: Iterable[bytes]) -> None:
        """Hold just these, which `take` has given. Writes only if they differ, or a renewal is due."""
        wanted = frozenset(roots)
        with self._lock:
            current = wanted == self._roots or self._failing
            if self._dropped or (current and time.monotonic() < self._renew_at):
                return
            self._roots, self._renew_at = wanted, time.monotonic() + RENEWAL
            try:
                self._location.store.put(self._key, envelope.seal(b"SGHO", _Stored(roots=sorted(wanted))))
            except errors.DriveError as error:
                if not self._failing:
                    logger.warning(
                        "Reading %s without a hold against the collector: %s", self._location, error
                    )
                self._failing = True
            else:
                self._failing = False

    def drop(self) -> None:
        with self._lock:
            written, self._dropped = self._roots and not (self._dropped or self._failing), True
            if written:
                with contextlib.suppress(errors.DriveError):  # it lapses by itself
                    self._location.store.delete(self._key)
