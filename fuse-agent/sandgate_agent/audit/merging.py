"""Merging the old segments of each minute, in the whole store. Any agent can do it. These functions block.

A segment is deleted only once a merged one holds it, and a merged one stays until it expires. So no order of
crashes and mergers loses a record, and there is no lock. Merging stops at the minute because every release
looks for a record in its minute's folder.
"""

import concurrent.futures
import itertools
import logging
import time
from collections.abc import Iterator, Sequence

from sandgate_agent.audit import merged, segments
from sandgate_agent.store import errors, stores

logger = logging.getLogger(__name__)

# Of lines, before compression. A reader holds several such segments at once.
MERGED_BYTES = 2 << 20
_THREADS = 8


class _OutOfTime(Exception):
    """The pass has done some work, and leaves the rest to the next."""


def run(store: stores.Store, *, oldest: int, now: int, seconds: float) -> bool:
    """Merge the hours that are over. Returns False if time ran out first."""
    # An hour that has begun to expire is left alone, so that nothing is written after its marker has gone.
    due = [hour for hour in segments.unmerged_hours(store) if oldest <= hour.start and hour.is_old(now)]
    with concurrent.futures.ThreadPoolExecutor(_THREADS, "audit-merge") as threads:
        merger = _Merger(store, threads, deadline=time.monotonic() + seconds)
        try:
            # The newest are read most, and have the longest to stay.
            for hour in sorted(due, key=lambda hour: -hour.start):
                merger.merge_hour(hour)
        except _OutOfTime:
            return False
    return True


class _Merger:
    """One pass. It looks at the time only after a change, so that every pass gets further."""

    def __init__(self, store: stores.Store, threads: concurrent.futures.Executor, *, deadline: float) -> None:
        self._store, self._threads, self._deadline = store, threads, deadline
        self._deleted = 0

    def merge_hour(self, hour: segments.Hour) -> None:
        before = self._deleted
        found = segments.within_despite_merging(self._store, hour, hour.start, hour.start + segments.HOUR)
        for _, minute in itertools.groupby(found, lambda each: each.first // segments.MINUTE):
            self._merge_minute(list(minute))
        # Only a pass that finds nothing to do closes the hour, since a backlog may still be arriving.
        if self._deleted == before:
            self._store.put(hour.key, segments.MERGED_MARKER)
            self._check_time()

    def _merge_minute(self, found: Sequence[segments.Segment]) -> None:
        shipped = [each for each in found if not each.is_merged]
        if not shipped or len(found) == 1:
            return
        held = {
            part.name
            for _, parts in self._fetch([each for each in found if each.is_merged])
            for part in parts or ()
        }
        # A merger that crashed left these, or a shipper that crashed sent them again.
        self._delete([each for each in shipped if each.name in held])
        batch: list[tuple[segments.Segment, bytes]] = []
        size = 0
        for segment, parts in self._fetch([each for each in shipped if each.name not in held]):
            if parts is None:
                return  # another merger is ahead
            for part in parts:
                if size + len(part.text) > MERGED_BYTES:
                    self._replace(batch)
                    batch, size = [], 0
                batch.append((segment, part.text))
                size += len(part.text)
        self._replace(batch)

    def _fetch(
        self, wanted: Sequence[segments.Segment]
    ) -> Iterator[tuple[segments.Segment, list[merged.Part] | None]]:
        """None stands for one that has gone. A damaged one is left out, and stays for readers to name."""
        for index in range(0, len(wanted), _THREADS):
            batch = wanted[index : index + _THREADS]
            fetched = self._threads.map(self._store.get, [each.key for each in batch])
            for segment, stored in zip(batch, fetched, strict=True):
                try:
                    yield segment, merged.parts(segment, stored.data) if stored else None
                except errors.Damaged as error:
                    logger.warning("Cannot merge audit records: %s", error)

    def _replace(self, batch: Sequence[tuple[segments.Segment, bytes]]) -> None:
        if len(batch) > 1:
            packed = merged.pack(batch)
            self._store.put(packed.key, packed.data)
            self._delete([segment for segment, _ in batch])

    def _delete(self, held: Sequence[segments.Segment]) -> None:
        if held:
            self._store.delete_many([each.key for each in held])
            self._deleted += len(held)
            self._check_time()

    def _check_time(self) -> None:
        if time.monotonic() > self._deadline:
            raise _OutOfTime
