"""A small object that changes only by compare-and-swap."""

import time
from collections.abc import Callable
from typing import Generic, TypeVar

import msgspec

from sandgate_agent.store import envelope, errors, stores


class Versioned(msgspec.Struct, frozen=True, kw_only=True):
    """The base of every value that a `CasObject` holds."""

    revision: int = 0  # rises with every swap, so that an earlier version (and ETag) never comes back


T = TypeVar("T", bound=Versioned)


class _Deleted(Exception):
    pass


class CasObject(Generic[T]):
    """One key in a store, whose value is a `kind` in an envelope."""

    def __init__(self, store: stores.Store, key: str, magic: bytes, kind: type[T], timeout: float) -> None:
        self._store, self._key, self._magic, self._kind, self._timeout = store, key, magic, kind, timeout

    def read(self) -> T | None:
        return self._read()[0]

    def update(self, decide: Callable[[T | None], T]) -> T:
        """Swap the object for what `decide` makes of it, unless that is the same.

        A swap that was stored can still be reported as a conflict, so `decide` must recognise its own work.
        """
        deadline = time.monotonic() + self._timeout
        conflicts = 0
        while True:
            old, version = self._read()
            new = decide(old)
            if new == old:
                return new
            if conflicts > 1 and time.monotonic() > deadline:
                raise errors.StoreUnavailable(f"the store keeps refusing to replace {self._key}")
            new = msgspec.structs.replace(new, revision=old.revision + 1 if old else 1)
            data = envelope.seal(self._magic, new)
            if version is None:
                stored = self._store.create(self._key, data)
            else:
                stored = self._store.swap(self._key, data, expected=version)
            if stored:
                return new
            time.sleep(min(0.05, 0.001 * conflicts))
            conflicts += 1

    def update_if_present(self, decide: Callable[[T], T]) -> T | None:
        """As `update`, but an object that has been deleted is not made again."""

        def unless_deleted(old: T | None) -> T:
            if old is None:
                raise _Deleted
            return decide(old)

        try:
            return self.update(unless_deleted)
        except _Deleted:
            return None

    def _read(self) -> tuple[T | None, str | None]:
        stored = self._store.get(self._key)
        if stored is None:
            return None, None
        return envelope.unseal(self._magic, stored.data, self._kind, self._key), stored.version
