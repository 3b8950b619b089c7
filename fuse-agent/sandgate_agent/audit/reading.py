"""Pages of records from the store, in time order. Everything here blocks.

A page holds every wanted record of a span of time, so the end of that span is all that a cursor needs.
The span shrinks until the page is small enough, or was quick enough to read.
"""

import concurrent.futures
import itertools
import time
from collections.abc import Iterator

from sandgate import audit
from sandgate_agent.audit import records, segments
from sandgate_agent.drive.base import errors
from sandgate_agent.store import stores

PAGE_BYTES = 2 << 20
PAGE_SECONDS = 3.0
_AT_ONCE = 8


def owners(store: stores.Store, scope: audit.Scope, *, oldest: int, now: int) -> set[str]:
    return {hour.source.owner_digest for hour in segments.hours(store, scope, oldest, now + segments.DAY)}


def page(store: stores.Store, read: audit.Read, *, oldest: int) -> audit.Page:
    """Nothing from before `oldest` is given, whether or not it has been deleted yet."""
    with concurrent.futures.ThreadPoolExecutor(_AT_ONCE, "audit-fetch") as threads:
        return _Scan(store, read, max(read.start, oldest), threads).run()


class _Scan:
    """It works on places, which are times when going forward and their negatives when counting back."""

    def __init__(
        self, store: stores.Store, read: audit.Read, start: int, threads: concurrent.futures.Executor
    ) -> None:
        self._store, self._read, self._start, self._threads = store, read, start, threads
        self._backward = read.last is not None
        self._near, self._far = self._places(start, read.end)
        self._matches = records.matcher(read.filter)
        self._deadline = time.monotonic() + PAGE_SECONDS
        self._kept: list[tuple[int, bytes]] = []
        self._size = 0
        self._capacity = PAGE_BYTES if read.last is None else min(read.last, PAGE_BYTES // 64)
        self._damage: str | None = None

    def run(self) -> audit.Page:
        whole = self._far
        if self._near < self._far:
            for segment, stored in self._fetched():
                # One that has gone since the listing has expired.
                if stored is not None:
                    self._take(segment, stored.data)
        kept = sorted((each for each in self._kept if each[0] < self._far), key=lambda each: each[0])
        reached = self._far
        if self._backward:
            reached = self._read.start if self._far == whole else 1 - self._far
        return audit.Page(b"".join(line for _, line in kept), len(kept), reached, self._damage)

    def _places(self, start: int, end: int) -> tuple[int, int]:
        return (1 - end, 1 - start) if self._backward else (start, end)

    def _place_of(self, segment: segments.Segment) -> int:
        return self._places(segment.first, segment.last + 1)[0]

    def _fetched(self) -> Iterator[tuple[segments.Segment, stores.Stored | None]]:
        store, span = self._store, (self._start, self._read.end)
        hours = segments.hours(store, self._read.scope, *span)
        hours.sort(key=lambda hour: hour.start, reverse=self._backward)
        for start, group in itertools.groupby(hours, lambda hour: hour.start):
            if self._stops_at(self._places(start, start + segments.HOUR)[0]):
                return
            listed = self._threads.map(lambda hour: segments.within(store, hour, *span), list(group))
            wanted = sorted(filter(self._may_match, itertools.chain(*listed)), key=self._place_of)
            for index in range(0, len(wanted), _AT_ONCE):
                batch = wanted[index : index + _AT_ONCE]
                if self._stops_at(self._place_of(batch[0])):
                    return
                yield from zip(batch, self._threads.map(store.get, [each.key for each in batch]), strict=True)

    def _may_match(self, segment: segments.Segment) -> bool:
        return self._read.filter.verdict != "denied" or segment.denials > 0

    def _stops_at(self, place: int) -> bool:
        """Asked when all that starts before this place has been read."""
        if place > self._near and time.monotonic() > self._deadline:
            self._far = min(self._far, place)
        return place >= self._far

    def _take(self, segment: segments.Segment, data: bytes) -> None:
        if self._place_of(segment) >= self._far:
            return
        try:
            found = segments.unpack(segment.key, data)
        except errors.Damaged as error:
            self._damage = f"records are missing: {error}"
            return
        ending = b',"sandboxUid":"%s"}\n' % segment.source.uid.encode()
        for record in found:
            place = -record.time if self._backward else record.time
            if self._near <= place < self._far and self._matches(record.fields):
                self._kept.append((place, b"" if self._backward else record.line[:-1] + ending))
                self._size += _weight(self._kept[-1][1])
        if self._size >= self._capacity:
            self._shrink()

    def _shrink(self) -> None:
        """Records of one microsecond stay together."""
        self._kept.sort(key=lambda each: each[0])
        sizes = itertools.accumulate(_weight(line) for _, line in self._kept)
        last = next(
            place for (place, _), size in zip(self._kept, sizes, strict=True) if size >= self._capacity
        )
        self._far = min(self._far, last + 1)
        self._kept = [each for each in self._kept if each[0] < self._far]
        self._size = sum(_weight(line) for _, line in self._kept)


def _weight(line: bytes) -> int:
    """Counting back keeps no lines, and is limited by their number."""
    return len(line) or 1
