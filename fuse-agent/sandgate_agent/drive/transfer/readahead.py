"""Noticing that a file is being read in order, and fetching what comes next in the background."""

import collections
import threading
from collections.abc import Callable
from typing import NamedTuple

from sandgate_agent.drive.base import errors

STEP = 1 << 20
MAX_WINDOW = 32 << 20
MAX_THREADS = 8  # well under `DeadlineStore.MAX_CALLS`, so that reads which are waited for get through
MAX_STREAMS = 64
MAX_QUEUE = 256

_MIN_RUN = 512 << 10  # bytes to be read in order, after the first read, before read-ahead starts
# The kernel sends several reads at once, and they can overtake each other.
_BEHIND, _BEYOND = 2 << 20, 256 << 10


class Stream(NamedTuple):
    """How far one file has been read in order."""

    end_read: int  # the furthest byte read
    run: int = 0  # bytes read in order
    end_requested: int = 0  # how far fetching has been asked for


def follows(stream: Stream, start: int) -> bool:
    return stream.end_read - _BEHIND <= start <= stream.end_read + _BEYOND


def advance(stream: Stream, start: int, end: int, *, size: int, limit: int) -> tuple[Stream, range]:
    """Update a stream after a read that `follows`, and give the offsets to fetch. A repeat adds none."""
    end_read = max(stream.end_read, end)
    run = stream.run + max(0, end - max(start, stream.end_read))
    window = min(limit, 4 * run) if run >= _MIN_RUN else 0
    # Ask in batches, or a file that is already on the node would start a thread for each step.
    if window < STEP or stream.end_requested >= min(size, end_read + window * 3 // 4):
        return Stream(end_read, run, stream.end_requested), range(0)
    first, stop = max(stream.end_requested, end_read - end_read % STEP), min(size, end_read + window)
    return Stream(end_read, run, stop + -stop % STEP), range(first, stop, STEP)


class ReadAhead:
    """Fetches ahead of sequential reads.

    `fetch(root, ino, offset)` brings one `STEP` of a file to the node, and `budget` is the bytes to keep
    ahead for all files together.
    """

    def __init__(self, fetch: Callable[[bytes, int, int], None], budget: int) -> None:
        self._fetch, self._budget = fetch, budget
        self._lock = threading.Lock()
        self._streams: dict[int, Stream] = {}  # by inode, the least recently read first
        self._queue: collections.deque[tuple[bytes, int, int]] = collections.deque()
        self._threads = 0

    def on_read(self, root: bytes, ino: int, start: int, end: int, size: int) -> None:
        """Never waits for the store."""
        if size <= STEP or self._budget < STEP:
            return
        with self._lock:
            stream = self._streams.pop(ino, None)
            if stream is not None and follows(stream, start):
                sharing = 1 + sum(
                    1 for other in self._streams.values() if other.end_requested > other.end_read
                )
                limit = min(MAX_WINDOW, max(STEP, self._budget // sharing))
                stream, offsets = advance(stream, start, end, size=size, limit=limit)
                self._queue.extend((root, ino, at) for at in offsets[: MAX_QUEUE - len(self._queue)])
                self._start_threads()
            else:
                if stream is not None and stream.end_requested:
                    self._queue = collections.deque(job for job in self._queue if job[1] != ino)
                stream = Stream(end)
            if stream.end_read < size:
                self._streams[ino] = stream
            if len(self._streams) > MAX_STREAMS:
                del self._streams[next(iter(self._streams))]

    def _start_threads(self) -> None:
        for _ in range(min(MAX_THREADS - self._threads, len(self._queue))):
            try:
                threading.Thread(target=self._work, name="drive-read-ahead", daemon=True).start()
            except RuntimeError:
                return
            self._threads += 1

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._queue:
                    self._threads -= 1
                    return
                job = self._queue.popleft()
            try:
                self._fetch(*job)
            except errors.DriveError:
                # Nobody has asked for these bytes yet. Whoever does will meet the fault and report it.
                with self._lock:
                    self._queue.clear()
            except BaseException:
                with self._lock:
                    self._threads -= 1
                raise
