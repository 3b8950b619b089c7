"""Deleting expired records from the whole store. It needs nothing but the store, and blocks."""

import concurrent.futures
import contextlib
import os
import pathlib
import time

from sandgate_agent.audit import segments
from sandgate_agent.store import stores

# A marker outlasts its hour's records by this, for a shipper whose clock is behind or whose write is slow.
_GRACE = segments.HOUR
_AT_ONCE = 8
_BETWEEN_CHECKS = 256


def run(store: stores.Store, *, oldest: int, seconds: float) -> bool:
    """False if time ran out first."""
    deadline = time.monotonic() + seconds
    due = [hour for hour in segments.all_hours(store) if hour.start < oldest]
    with concurrent.futures.ThreadPoolExecutor(_AT_ONCE, "audit-expire") as threads:
        for hour in sorted(due, key=lambda hour: hour.start):
            keys = [each.key for each in segments.within(store, hour, 0, oldest) if each.last < oldest]
            for index in range(0, len(keys), _BETWEEN_CHECKS):
                list(threads.map(store.delete, keys[index : index + _BETWEEN_CHECKS]))
                if time.monotonic() > deadline:
                    return False
            if hour.start + segments.HOUR + _GRACE < oldest:
                store.delete(hour.key)
                if time.monotonic() > deadline:
                    return False
    return True


def prune(directory_store: pathlib.Path) -> None:
    """A directory store keeps the folders of what it deleted. A shipper that loses one tries again."""
    for folder, _, files in os.walk(directory_store / segments.ROOT, topdown=False):
        if not files:
            with contextlib.suppress(OSError):
                os.rmdir(folder)
