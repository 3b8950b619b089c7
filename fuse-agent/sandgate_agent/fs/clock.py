"""The time that the kernel would give a local file that changed now.

That clock lags the system's by up to a tick. `touch` arrives already stamped with it, so if writes used
the system's, a file touched just after another was written would look older, and `make` would be misled.
"""

import functools
import os


def now() -> int:
    fd = _scratch_file()
    os.utime(fd)
    return os.fstat(fd).st_ctime_ns


@functools.cache
def _scratch_file() -> int:
    return os.memfd_create("clock")
