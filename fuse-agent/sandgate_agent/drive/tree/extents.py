"""Where a file's unpublished bytes lie in the journal: a sorted list of ranges that do not overlap."""

import os
from bisect import bisect_left
from collections.abc import Iterator
from operator import itemgetter

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.system import disk

# Start and end in the Drive's file; the journal file that has those bytes, and where. Holding the journal
# file here keeps it open for exactly as long as something can read from it.
Extent = tuple[int, int, disk.AppendOnlyFile, int]

_start = itemgetter(0)
# Small writes lie in the journal with only the rest of their entries between them.
_READ_ACROSS = 512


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


def punch(extents: list[Extent], start: int, end: int) -> None:
    """Drop everything from `start` to `end`, which is the end of a chunk."""
    first, stop = _span(extents, start, end)
    if first < stop:
        before, (low, high, file, position) = extents[first:stop], extents[stop - 1]
        cut(before, start)
        extents[first:stop] = before + ([(end, high, file, position + end - low)] if high > end else [])


def within(extents: list[Extent], start: int, end: int | None) -> list[Extent]:
    """Those that reach into the range. With no `end`, only the first."""
    first, stop = _span(extents, start, end or start)
    return extents[first : first + 1 if end is None else stop]


def read(extents: list[Extent], start: int, end: int) -> Iterator[tuple[int, bytes]]:
    """What was written within [start, end), in order, each piece with its offset."""
    first, stop = _span(extents, start, end)
    run: list[Extent] = []
    run_end = 0
    for low, high, file, position in extents[first:stop]:
        if low < start:
            low, position = start, position + start - low
        if run and not (file is run[0][2] and 0 <= position - run_end <= _READ_ACROSS):
            yield from _read_run(run, run_end)
            run = []
        high = min(high, end)
        if run and position == run_end and low == run[-1][1]:  # large writes have nothing between them
            low, _, _, position = run.pop()
        run.append((low, high, file, position))
        run_end = position + high - low
    if run:
        yield from _read_run(run, run_end)


def _read_run(run: list[Extent], end: int) -> list[tuple[int, bytes]]:
    """Use one system call for all, because after each the thread must wait for the GIL again."""
    _, _, file, start = run[0]
    try:
        data = os.pread(file.fd, end - start, start)
    except OSError as error:
        raise errors.JournalFailed(f"cannot read {file.path}: {error}") from error
    if len(data) != end - start:
        raise errors.JournalFailed(f"{file.path} has been cut short")
    return [(low, data[at - start : at - start + high - low]) for low, high, _, at in run]


def written_length(extents: list[Extent], start: int, end: int) -> int:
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
