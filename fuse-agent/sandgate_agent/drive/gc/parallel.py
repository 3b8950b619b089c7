"""Making many requests to the store at once."""

import concurrent.futures
from collections.abc import Callable, Sequence
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

THREADS = 32
# Fewer are done in order, so that a small round starts no threads and is the same every time.
MANY = 12


def each(work: Callable[[T], R], items: Sequence[T], *, large: bool = False) -> list[R]:
    """The results in order, or the first error. `large` says that threads pay even for a few items."""
    if len(items) < (2 if large else MANY):
        return [work(item) for item in items]
    pool = concurrent.futures.ThreadPoolExecutor(THREADS, "collector")
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
