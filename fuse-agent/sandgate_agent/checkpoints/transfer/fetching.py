"""Reading a known list of chunks: neighbours in one request, and ahead of their use."""

import collections
import concurrent.futures
from collections.abc import Callable, Generator, Iterable, Iterator

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, packs

BATCH_BYTES = 4 << 20
WIDTH = 4
_GAP = 256 << 10  # unwanted bytes that cost less than another request

_Batch = list[packs.Location]


def chunks(
    area: head.NamespaceLocation, refs: Iterable[bytes], *, renew: Callable[[], None]
) -> Generator[bytes, None, None]:
    """The content of each, verified. `renew` is called now and then. Close it to stop early."""
    pool = concurrent.futures.ThreadPoolExecutor(WIDTH, "checkpoint-fetch")
    try:
        ahead: collections.deque[tuple[_Batch, concurrent.futures.Future[dict[packs.Location, bytes]]]]
        ahead, batches = collections.deque(), _batches(refs)
        while True:
            while len(ahead) < WIDTH and (batch := next(batches, None)):
                ahead.append((batch, pool.submit(_fetch, area, batch)))
            if not ahead:
                return
            renew()
            batch, fetch = ahead.popleft()
            stored = fetch.result()
            for location in batch:
                content = packs.unpack(stored[location], location.digest)
                if content is None:
                    raise errors.Damaged(
                        f"{area.pack_key(location.pack)} is damaged:"
                        f" the blob at byte {location.offset} fails its hash"
                    )
                yield content
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _batches(refs: Iterable[bytes]) -> Iterator[_Batch]:
    batch, size = [], 0
    for location in map(packs.locate, refs):
        batch.append(location)
        size += location.length
        if size >= BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _runs(batch: _Batch) -> list[_Batch]:
    runs: list[_Batch] = []
    for location in sorted(set(batch), key=lambda each: (each.pack, each.offset)):
        last = runs[-1][-1] if runs else None
        if last and last.pack == location.pack and location.offset <= last.offset + last.length + _GAP:
            runs[-1].append(location)
        else:
            runs.append([location])
    return runs


def _fetch(area: head.NamespaceLocation, batch: _Batch) -> dict[packs.Location, bytes]:
    stored = {}
    for run in _runs(batch):
        key, start = area.pack_key(run[0].pack), run[0].offset
        data = area.store.get_range(key, start, run[-1].offset + run[-1].length - start)
        if data is None:
            raise errors.Damaged(f"{key} is missing from the store")
        for each in run:
            stored[each] = data[each.offset - start : each.offset - start + each.length]
    return stored
