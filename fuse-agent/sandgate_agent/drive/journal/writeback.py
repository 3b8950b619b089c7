"""Sending a stream of large writes to the disk as it comes, so that an fsync finds little left to do."""

import contextlib
import queue
import threading
import weakref

from sandgate_agent.system import disk

STEP = 8 << 20
# Starting a thread makes the writer wait until it has run, so one stays for as long as the stream does.
_LINGER_SECONDS = 0.2

# The file, which may be published and gone by its turn, and a start and an end in it.
_Span = tuple[weakref.ref[disk.AppendOnlyFile], int, int]


class Writeback:
    """Starts the writeback of one file.

    This is only a hint, and runs in a thread because a busy disk blocks it.
    """

    def __init__(self) -> None:
        self._started_to = 0
        self._spans: queue.SimpleQueue[_Span] = queue.SimpleQueue()
        self._thread: threading.Thread | None = None

    def on_append(self, file: disk.AppendOnlyFile) -> None:
        end = file.length - file.length % STEP
        if end <= self._started_to:
            return
        self._spans.put((weakref.ref(file), self._started_to, end))
        self._started_to = end
        if not (self._thread and self._thread.is_alive()):
            self._thread = threading.Thread(target=_run, args=(self._spans,), name="writeback", daemon=True)
            with contextlib.suppress(RuntimeError):  # no thread could be started
                self._thread.start()


def _run(spans: queue.SimpleQueue[_Span]) -> None:
    with contextlib.suppress(queue.Empty):
        while True:
            _start(*spans.get(timeout=_LINGER_SECONDS))


def _start(reference: weakref.ref[disk.AppendOnlyFile], start: int, end: int) -> None:
    if file := reference():
        disk.start_writing(file.fd, start, end - start, wait_first=False)
