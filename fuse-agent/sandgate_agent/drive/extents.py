"""Where a file's unpublished bytes lie in the journal: a sorted list of ranges that do not overlap."""

from bisect import bisect_left
from collections.abc import Iterator
from operator import itemgetter

from sandgate_agent.drive import disk, rows

# Start and end in the Drive's file; the journal file that has those bytes, and where. Holding the journal
# file here keeps it open for exactly as long as something can read from it.
Extent = tuple[int, int, disk.Appendable, int]

_start = itemgetter(0)


def insert(extents: list[Extent], new: Extent) -> None:
    start, end = new[0], new[1]
    if not extents or extents[-1][1] <= start:
        extents.append(new)
        return
    first, stop = _span(extents, start, end)
    pieces = [new]
    if first < stop:
        low, _, file, position = extents[first]
        if low < start:
            pieces.insert(0, (low, start, file, position))
        low, high, file, position = extents[stop - 1]
        if high > end:
            pieces.append((end, high, file, position + end - low))
    extents[first:stop] = pieces


def cut(extents: list[Extent], size: int) -> None:
    """Drop everything from `size` on."""
    first, _ = _span(extents, size, size)
    if first == len(extents):
        return
    low, _, file, position = extents[first]
    del extents[first:]
    if low < size:
        extents.append((low, size, file, position))
    elif size % rows.CHUNK and low // rows.CHUNK == size // rows.CHUNK:
        # Had the write been published first, its chunk would now end at `size`. An empty extent gives
        # the same length, so that a file's allocation never depends on when it was published.
        extents.append((size, size, file, position))


def within(extents: list[Extent], start: int, end: int) -> list[Extent]:
    """The extents that reach into [start, end), unclipped."""
    first, stop = _span(extents, start, end)
    return extents[first:stop]


def reach(extents: list[Extent], start: int, end: int) -> int:
    """How far past `start`, and at most to `end`, anything was written."""
    stop = bisect_left(extents, end, key=_start)
    return max(0, min(extents[stop - 1][1], end) - start) if stop else 0


def chunk_indexes(extents: list[Extent]) -> Iterator[int]:
    """Each chunk that is touched, perhaps more than once."""
    for start, end, _, _ in extents:
        yield from range(start // rows.CHUNK, (end - 1) // rows.CHUNK + 1)


def _span(extents: list[Extent], start: int, end: int) -> tuple[int, int]:
    first = bisect_left(extents, start, key=_start)
    if first and extents[first - 1][1] > start:
        first -= 1
    return first, bisect_left(extents, end, first, key=_start)
