"""The time that the kernel would give a local file that changed now.

The kernel's file clock lags the system clock by up to a tick, and `touch` arrives already stamped with it. If
writes used the system clock, a file touched just after another was written would look older, and `make` would
be misled.
"""

import functools
import os

_MAX_LEAD_NS = 10_000_000  # beyond this, the clock has been set back
_floor_ns = 0


def now() -> int:
    fd = _scratch_file()
    os.utime(fd)
    time_ns = os.fstat(fd).st_ctime_ns
    return _floor_ns if 0 < _floor_ns - time_ns < _MAX_LEAD_NS else time_ns


def tick() -> None:
    """Stamp later changes with a later time, however coarse the clock, so that a file's ETag changes."""
    global _floor_ns
    _floor_ns = now() + 1


@functools.cache
def _scratch_file() -> int:
    return os.memfd_create("clock")
