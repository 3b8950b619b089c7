"""The start-up check that a store enforces conditional writes. A Drive's single writer depends on them."""

import concurrent.futures
import contextlib
import os
import threading
from collections.abc import Callable

from sandgate_agent.store import backends, errors, stores

ROUNDS = 4
RACERS = 4
_ATTEMPTS = 3


def check(store_or_url: stores.Store | str, *, timeout: float = 30.0) -> None:
    """Raises `Misconfigured` if Drives must not be kept there, and `StoreUnavailable` if it cannot tell.

    Blocks, for at most `timeout` on each request. Any number of processes may check one store at once.
    """
    opened = backends.open_store(store_or_url) if isinstance(store_or_url, str) else store_or_url
    # The rounds run in parallel, because some stores make each loser of a race wait a second.
    with concurrent.futures.ThreadPoolExecutor(ROUNDS, "drive-probe") as pool:
        rounds = [pool.submit(_round_with_cleanup, opened, timeout) for _ in range(ROUNDS)]
    failures = [failure for each in rounds if (failure := each.exception())]
    for failure in failures:
        if isinstance(failure, errors.Misconfigured | stores.Unusable):
            raise errors.Misconfigured(str(failure))
    if failures:
        raise failures[0]


def _round_with_cleanup(opened: stores.Store, timeout: float) -> None:
    store, key = stores.DeadlineStore(opened, timeout), f"probes/{os.urandom(16).hex()}"
    try:
        _round(store, key)
    except errors.DriveError:
        with contextlib.suppress(errors.DriveError):
            stores.DeadlineStore(opened, min(timeout, 5.0)).delete(key)
        raise
    store.delete(key)


def _round(store: stores.Store, key: str) -> None:
    created = _race(store, key, "creates of one object", None, lambda data: store.create(key, data))
    if store.create(key, b"late") or store.get(key) != created:
        raise _unsafe("let a conditional create replace an object")

    def swap(data: bytes) -> bool:
        return store.swap(key, data, expected=created.version)

    swapped = _race(store, key, "swaps from one version", created, swap)
    if swap(b"stale") or store.get(key) != swapped:
        raise _unsafe("accepted a swap from a version that had been replaced")


def _race(
    store: stores.Store, key: str, what: str, before: stores.Stored | None, write: Callable[[bytes], bool]
) -> stores.Stored:
    for _ in range(_ATTEMPTS):
        offers = [os.urandom(16) for _ in range(RACERS)]
        winners = _at_once(write, offers)
        if len(winners) > 1:
            raise _unsafe(f"accepted {len(winners)} of {RACERS} simultaneous {what}")
        found = store.get(key)
        # The winner may have been told that it lost, if its request was stored and then sent again.
        if found is not None and found.data in (winners or offers):
            return found
        if winners or found != before:
            raise _unsafe(f"did not return what it had accepted of {RACERS} simultaneous {what}")
    raise _unsafe(f"accepted none of {RACERS} simultaneous {what}, {_ATTEMPTS} times over")


def _at_once(write: Callable[[bytes], bool], offers: list[bytes]) -> list[bytes]:
    start = threading.Barrier(len(offers))

    def run(data: bytes) -> bool:
        with contextlib.suppress(threading.BrokenBarrierError):
            start.wait(5)
        return write(data)

    with concurrent.futures.ThreadPoolExecutor(len(offers), "drive-probe") as pool:
        return [data for data, won in zip(offers, pool.map(run, offers), strict=True) if won]


def _unsafe(finding: str) -> errors.Misconfigured:
    return errors.Misconfigured(
        f"the store {finding}, so two writers could overwrite each other's work. Use a store that enforces"
        " conditional writes (If-None-Match and If-Match), or upgrade this one, and check that no proxy"
        " in front of it drops those headers or caches answers"
    )
