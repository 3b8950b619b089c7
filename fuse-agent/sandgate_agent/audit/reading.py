"""Reading pages of records from the store, in time order. These functions block.

A page holds every matching record of a span of time, so a cursor needs only the end of that span. The span is
shortened when the page grows too large or takes too long to read.
"""

import concurrent.futures
import itertools
import time
from collections.abc import Iterator

from sandgate import audit
from sandgate_agent.audit import merged, records, segments, spool
from sandgate_agent.store import errors, stores

PAGE_BYTES = 2 << 20
PAGE_SECONDS = 3.0
_FETCH_THREADS = 8


def owners(store: stores.Store, scope: audit.Scope, *, oldest: int, now: int) -> set[str]:
    """The digests of the owners who have records in this scope."""
    return {hour.source.owner_digest for hour in segments.hours(store, scope, oldest, now + segments.DAY)}


def page(store: stores.Store, read: audit.Read, *, oldest: int) -> audit.Page:
    """One page. It never has records from before `oldest`, even if they have not been deleted yet."""
    with concurrent.futures.ThreadPoolExecutor(_FETCH_THREADS, "audit-fetch") as threads:
        return _Scan(store, read, max(read.start, oldest), threads).run()


class _Scan:
    """The reading of one page, forwards or backwards.

    Both directions share their code by working on positions: a position is the time when going forwards, and
    its negative when counting back. The page covers the positions from `_begin` up to `_limit`.
    """

    def __init__(
        self, store: stores.Store, read: audit.Read, start: int, threads: concurrent.futures.Executor
    ) -> None:
        self._store, self._read, self._start, self._threads = store, read, start, threads
        self._backward = read.last is not None
        self._begin, self._limit = self._positions(start, read.end)
        self._matches = records.matcher(read.filter)
        self._deadline = time.monotonic() + PAGE_SECONDS
        self._kept: list[tuple[int, bytes]] = []
        self._size = 0
        self._capacity = PAGE_BYTES if read.last is None else min(read.last, PAGE_BYTES // 64)
        self._damage: str | None = None
        # A part can be in the store twice: alone, and in a merged segment.
        self._seen_parts: set[tuple[audit.Source, str]] = set()
        self._seen_keys: set[str] = set()

    def run(self) -> audit.Page:
        full_limit = self._limit
        if self._begin < self._limit:
            for segment, stored in self._fetch_segments():
                if stored is None:
                    self._add_replacement(segment)
                else:
                    self._add_segment(segment, stored.data)
        kept = sorted((each for each in self._kept if each[0] < self._limit), key=lambda each: each[0])
        reached = self._limit
        if self._backward:
            reached = self._read.start if self._limit == full_limit else 1 - self._limit
        return audit.Page(b"".join(line for _, line in kept), len(kept), reached, self._damage)

    def _positions(self, start: int, end: int) -> tuple[int, int]:
        return (1 - end, 1 - start) if self._backward else (start, end)

    def _position_of(self, segment: segments.Segment) -> int:
        return self._positions(segment.first, segment.last + 1)[0]

    def _fetch_segments(self) -> Iterator[tuple[segments.Segment, stores.Stored | None]]:
        store, span = self._store, (self._start, self._read.end)
        hours = segments.hours(store, self._read.scope, *span)
        hours.sort(key=lambda hour: hour.start, reverse=self._backward)
        for start, group in itertools.groupby(hours, lambda hour: hour.start):
            if self._stops_at(self._positions(start, start + segments.HOUR)[0]):
                return
            listed = self._threads.map(self._list, list(group))
            wanted = sorted(filter(self._may_match, itertools.chain(*listed)), key=self._position_of)
            for index in range(0, len(wanted), _FETCH_THREADS):
                batch = wanted[index : index + _FETCH_THREADS]
                if self._stops_at(self._position_of(batch[0])):
                    return
                yield from zip(batch, self._threads.map(store.get, [each.key for each in batch]), strict=True)

    def _list(self, hour: segments.Hour) -> list[segments.Segment]:
        within = segments.within_despite_merging if hour.is_over(spool.now()) else segments.within
        return within(self._store, hour, self._start, self._read.end)

    def _add_replacement(self, gone: segments.Segment) -> None:
        """A segment that has disappeared since the listing has been merged, or else has expired."""
        if (gone.source, gone.name) in self._seen_parts:
            return
        hour = segments.Hour(gone.first - gone.first % segments.HOUR, gone.source)
        for each in segments.within(self._store, hour, gone.first, gone.last + 1):
            if each.is_merged and each.key not in self._seen_keys and (stored := self._store.get(each.key)):
                self._add_segment(each, stored.data)

    def _may_match(self, segment: segments.Segment) -> bool:
        return self._read.filter.verdict != "denied" or segment.denials > 0

    def _stops_at(self, position: int) -> bool:
        """Whether the page ends here. Call it once every segment that starts earlier has been read."""
        if position > self._begin and time.monotonic() > self._deadline:
            self._limit = min(self._limit, position)
        return position >= self._limit

    def _add_segment(self, segment: segments.Segment, data: bytes) -> None:
        if self._position_of(segment) >= self._limit:
            return
        self._seen_keys.add(segment.key)
        try:
            parts = merged.parts(segment, data)
        except errors.Damaged as error:
            self._damage = f"records are missing: {error}"
            return
        new = [each for each in parts if (segment.source, each.name) not in self._seen_parts]
        self._seen_parts.update((segment.source, each.name) for each in new)
        found = records.parse(line for each in new for line in each.text.splitlines())
        field = b"driveUid" if segment.source.is_of_drive else b"sandboxUid"
        uid_suffix = b',"%s":"%s"}\n' % (field, segment.source.uid.encode())
        for record in found:
            position = -record.time if self._backward else record.time
            if self._begin <= position < self._limit and self._matches(record.fields):
                self._kept.append((position, b"" if self._backward else record.line[:-1] + uid_suffix))
                self._size += _weight(self._kept[-1][1])
        if self._size >= self._capacity:
            self._shrink()

    def _shrink(self) -> None:
        """Lower the limit until the page fits. Records of the same microsecond stay on one page."""
        self._kept.sort(key=lambda each: each[0])
        sizes = itertools.accumulate(_weight(line) for _, line in self._kept)
        last = next(
            position for (position, _), size in zip(self._kept, sizes, strict=True) if size >= self._capacity
        )
        self._limit = min(self._limit, last + 1)
        self._kept = [each for each in self._kept if each[0] < self._limit]
        self._size = sum(_weight(line) for _, line in self._kept)


def _weight(line: bytes) -> int:
    """A line's share of the capacity. Counting back keeps no text, so each line then counts as 1."""
    return len(line) or 1
