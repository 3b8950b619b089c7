"""What the engine needs of an object store."""

import queue
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

from sandgate_agent.store import errors

T = TypeVar("T")


class Stored(NamedTuple):
    """An object's content, and the version to give to `swap`."""

    data: bytes
    version: str


class Listed(NamedTuple):
    """One object in a listing."""

    key: str
    size: int
    modified_ns: int


Listing = list[Listed]


class Store(Protocol):
    """Keys are names joined by "/". Methods block, are safe in any thread, and raise `StoreUnavailable`.

    A write is atomic, and durable and visible to all once it returns. After an error, and even after
    False, it may have been stored all the same.
    """

    def get(self, key: str) -> Stored | None: ...

    def get_range(self, key: str, offset: int, length: int) -> bytes | None:
        """The result is short if the object ends first, and None if there is no object."""

    def put(self, key: str, data: bytes) -> None: ...

    def create(self, key: str, data: bytes) -> bool:
        """Write only if there is no such object. False means that one exists, or did."""

    def swap(self, key: str, data: bytes, *, expected: str) -> bool:
        """Write only if the object is still at the version that `get` gave."""

    def list(self, prefix: str) -> Listing:
        """Every object below a prefix that ends in "/", by key."""

    def list_page(self, prefix: str, *, after: str, limit: int) -> Listing:
        """The `limit` objects below a prefix that follow the key `after`. Fewer means that there are no more.

        The order is the store's own, which is by key except that some put `a/b` before `a-b`.
        """

    def delete(self, key: str) -> None:
        """A missing object is no error."""

    def delete_many(self, keys: Sequence[str]) -> None:
        """As `delete` for each, in any order. After an error, some may have gone."""


class Unusable(errors.StoreUnavailable):
    """An outage that only a person can end, such as refused credentials. Writers keep retrying."""


def check_key(key: str) -> None:
    if any(not part or part.startswith(".") for part in key.split("/")):
        raise errors.Misconfigured(f"{key!r} is not an object key")


class DeadlineStore:
    """Wraps a store to give each call a deadline.

    The call runs in a thread, which is abandoned if it is late.
    """

    MAX_CALLS = 32

    def __init__(self, inner: Store, timeout: float) -> None:
        self._inner, self._timeout = inner, timeout
        self._slots = threading.Semaphore(self.MAX_CALLS)

    def get(self, key: str) -> Stored | None:
        return self._call(key, lambda: self._inner.get(key))

    def get_range(self, key: str, offset: int, length: int) -> bytes | None:
        return self._call(key, lambda: self._inner.get_range(key, offset, length))

    def put(self, key: str, data: bytes) -> None:
        self._call(key, lambda: self._inner.put(key, data))

    def create(self, key: str, data: bytes) -> bool:
        return self._call(key, lambda: self._inner.create(key, data))

    def swap(self, key: str, data: bytes, *, expected: str) -> bool:
        return self._call(key, lambda: self._inner.swap(key, data, expected=expected))

    def list(self, prefix: str) -> Listing:
        return self._call(prefix, lambda: self._inner.list(prefix))

    def delete(self, key: str) -> None:
        self._call(key, lambda: self._inner.delete(key))

    def list_page(self, prefix: str, *, after: str, limit: int) -> Listing:
        return self._call(prefix, lambda: self._inner.list_page(prefix, after=after, limit=limit))

    def delete_many(self, keys: Sequence[str]) -> None:
        if keys:
            self._call(f"{keys[0]} and others", lambda: self._inner.delete_many(keys))

    def _call(self, key: str, work: Callable[[], T]) -> T:
        outcomes: queue.SimpleQueue[tuple[T] | BaseException] = queue.SimpleQueue()

        def run() -> None:
            try:
                outcomes.put((work(),))
            except BaseException as error:
                outcomes.put(error)
            finally:
                self._slots.release()

        if not self._slots.acquire(timeout=self._timeout):
            raise errors.StoreUnavailable(f"the store has left {self.MAX_CALLS} requests unanswered")
        try:
            threading.Thread(target=run, name="drive-store", daemon=True).start()
        except RuntimeError as error:
            self._slots.release()
            raise errors.StoreUnavailable(f"cannot ask the store for {key}: {error}") from error
        try:
            outcome = outcomes.get(timeout=self._timeout)
        except queue.Empty:
            raise errors.StoreUnavailable(
                f"the store did not answer for {key} in {self._timeout:g} s"
            ) from None
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome[0]
