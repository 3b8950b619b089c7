"""The time that the kernel would give a local file that changed now.

That clock lags the system's by up to a tick. `touch` arrives already stamped with it, so if writes used
the system's, a file touched just after another was written would look older, and `make` would be misled.
"""

import functools
import os

_MAX_LEAD_NS = 10_000_000  # beyond this, the clock has been set back
_ticked = 0


def now() -> int:
    fd = _scratch_file()
    os.utime(fd)
    time_ns = os.fstat(fd).st_ctime_ns
    return _ticked if 0 < _ticked - time_ns < _MAX_LEAD_NS else time_ns


def tick() -> None:
    """Stamp later changes with a later time, however coarse the clock, so that a file's ETag changes."""
    global _ticked
    _ticked = now() + 1


@functools.cache
def _scratch_file() -> int:
    return os.memfd_create("clock")
