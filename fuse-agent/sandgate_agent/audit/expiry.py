"""Deleting expired records from the whole store. Any agent can do it. These functions block."""

import contextlib
import os
import pathlib
import time

from sandgate_agent.audit import segments
from sandgate_agent.store import stores

# An hour's marker is kept this much longer than its records, in case a shipper's clock is behind or its write
# is slow.
_GRACE = segments.HOUR
_DELETES_PER_DEADLINE_CHECK = 256


def run(store: stores.Store, *, oldest: int, seconds: float) -> bool:
    """Delete the records from before `oldest`. Returns False if time ran out first."""
    deadline = time.monotonic() + seconds
    due = [hour for hour in segments.all_hours(store) if hour.start < oldest]
    for hour in sorted(due, key=lambda hour: hour.start):
        keys = [each.key for each in segments.within(store, hour, 0, oldest) if each.last < oldest]
        for index in range(0, len(keys), _DELETES_PER_DEADLINE_CHECK):
            store.delete_many(keys[index : index + _DELETES_PER_DEADLINE_CHECK])
            if time.monotonic() > deadline:
                return False
        if hour.start + segments.HOUR + _GRACE < oldest:
            store.delete(hour.key)
            if time.monotonic() > deadline:
                return False
    return True


def prune(directory_store: pathlib.Path) -> None:
    """Remove the empty folders that deleting leaves in a directory store.

    A shipper whose folder is removed under it tries again.
    """
    for folder, _, files in os.walk(directory_store / segments.ROOT, topdown=False):
        if not files:
            with contextlib.suppress(OSError):
                os.rmdir(folder)
