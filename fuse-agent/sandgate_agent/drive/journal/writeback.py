"""Sending a stream of large writes to the disk as it comes, so that an fsync finds little left to do."""

import contextlib
import threading

from sandgate_agent.system import disk

STEP = 8 << 20


class Writeback:
    """Starts the writeback of one file.

    This is only a hint, and runs in a thread because a busy disk blocks it.
    """

    def __init__(self) -> None:
        self._started_to = 0
        self._thread: threading.Thread | None = None

    def on_append(self, file: disk.AppendOnlyFile) -> None:
        end = file.length - file.length % STEP
        if end <= self._started_to or (self._thread and self._thread.is_alive()):
            return
        span = file, self._started_to, end
        self._thread = threading.Thread(target=_start, args=span, name="writeback", daemon=True)
        with contextlib.suppress(RuntimeError):  # no thread could be started
            self._thread.start()
            self._started_to = end


def _start(file: disk.AppendOnlyFile, start: int, end: int) -> None:
    disk.start_writing(file.fd, start, end - start, wait_first=False)
