"""Waits for a program's next call, without giving the thread back to the event loop.

Waking a sleeping CPU costs about as much as answering a request. So while the machine has a CPU to spare, the
wait begins with a spin. It is short, and comes only after a request: an idle worker never spins.
"""

import contextlib
import os
import select
import time

SPIN_SECONDS = 0.0002
SLEEP_MILLISECONDS = 1


def has_spare_cpu(load: bytes, cpus: int) -> bool:
    """`load` is /proc/loadavg. What it counts as running includes the worker, and perhaps its caller."""
    return cpus > 1 and int(load.split()[3].partition(b"/")[0]) <= cpus


class BusyPoll:
    """Polls /dev/fuse: first in a spin if a CPU is spare, and then in one short sleep."""

    def __init__(self, fd: int) -> None:
        self._poller = select.poll()
        self._poller.register(fd, select.POLLIN)
        self._spins: bool | None = None

    def recheck_load(self) -> None:
        """Read the machine's load again before the next spin."""
        self._spins = None

    def wait(self) -> bool:
        """Returns whether a request has arrived."""
        poll = self._poller.poll
        if self._spins is None:
            self._spins = _may_spin()
        if self._spins:
            end = time.monotonic() + SPIN_SECONDS
            while time.monotonic() < end:
                if poll(0):
                    return True
                os.sched_yield()  # the caller may have been woken on this very CPU
        return bool(poll(SLEEP_MILLISECONDS))


def _may_spin() -> bool:
    with contextlib.suppress(OSError), open("/proc/loadavg", "rb", buffering=0) as file:
        return has_spare_cpu(file.read(128), len(os.sched_getaffinity(0)))
    return False
