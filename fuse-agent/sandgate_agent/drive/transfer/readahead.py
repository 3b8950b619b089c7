"""Noticing that a file is being read in order, and fetching what comes next in the background."""

import collections
import threading
from collections.abc import Callable
from typing import NamedTuple

from sandgate_agent.drive.base import errors

STEP = 1 << 20
MAX_WINDOW = 32 << 20
WIDTH = 8  # well under a store's limit on calls, so that a read which is waited for always gets one
MAX_STREAMS = 64
MAX_QUEUE = 256

_PROOF = 512 << 10  # bytes that must follow the first read, in order
# The kernel sends several reads at once, and they can overtake each other.
_BEHIND, _BEYOND = 2 << 20, 256 << 10


class Stream(NamedTuple):
    reach: int  # the furthest byte read
    run: int = 0  # bytes read in order
    asked: int = 0  # how far fetching has been asked for


def follows(stream: Stream, start: int) -> bool:
    return stream.reach - _BEHIND <= start <= stream.reach + _BEYOND


def advance(stream: Stream, start: int, end: int, *, size: int, limit: int) -> tuple[Stream, range]:
    """After a read that `follows`: the stream, and the offsets of the steps to fetch. A repeat adds none."""
    reach = max(stream.reach, end)
    run = stream.run + max(0, end - max(start, stream.reach))
    window = min(limit, 4 * run) if run >= _PROOF else 0
    # Asking in batches spares a file that is already on the node a thread for each step.
    if window < STEP or stream.asked >= min(size, reach + window * 3 // 4):
        return Stream(reach, run, stream.asked), range(0)
    first, stop = max(stream.asked, reach - reach % STEP), min(size, reach + window)
    return Stream(reach, run, stop + -stop % STEP), range(first, stop, STEP)


class ReadAhead:
    """`fetch(root, ino, offset)` brings one step of a file to the node. `room` is for all files together."""

    def __init__(self, fetch: Callable[[bytes, int, int], None], room: int) -> None:
        self._fetch, self._room = fetch, room
        self._lock = threading.Lock()
        self._streams: dict[int, Stream] = {}  # by inode, the least recently read first
        self._queue: collections.deque[tuple[bytes, int, int]] = collections.deque()
        self._threads = 0

    def note(self, root: bytes, ino: int, start: int, end: int, size: int) -> None:
        """Never waits for the store."""
        if size <= STEP or self._room < STEP:
            return
        with self._lock:
            stream = self._streams.pop(ino, None)
            if stream is not None and follows(stream, start):
                sharing = 1 + sum(1 for other in self._streams.values() if other.asked > other.reach)
                limit = min(MAX_WINDOW, max(STEP, self._room // sharing))
                stream, offsets = advance(stream, start, end, size=size, limit=limit)
                self._queue.extend((root, ino, at) for at in offsets[: MAX_QUEUE - len(self._queue)])
                self._staff()
            else:
                if stream is not None and stream.asked:
                    self._queue = collections.deque(job for job in self._queue if job[1] != ino)
                stream = Stream(end)
            if stream.reach < size:
                self._streams[ino] = stream
            if len(self._streams) > MAX_STREAMS:
                del self._streams[next(iter(self._streams))]

    def _staff(self) -> None:
        for _ in range(min(WIDTH - self._threads, len(self._queue))):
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
