"""Reading a known list of chunks: neighbours in one request, and ahead of their use."""

import collections
import concurrent.futures
from collections.abc import Callable, Generator, Iterable, Iterator

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, packs
from sandgate_agent.drive.transfer import pack_reader

BATCH_BYTES = 4 << 20
MAX_PARALLEL = 4
_BATCH_CHUNKS = 4096  # a tiny chunk takes several times its size in memory
_GAP = 256 << 10  # unwanted bytes that cost less than another request

_Batch = list[packs.BlobAddress]


def chunks(
    location: head.NamespaceLocation, refs: Iterable[bytes], *, renew: Callable[[], None]
) -> Generator[bytes, None, None]:
    """Yield the content of each ref, verified. `renew` keeps the caller's hold. Close this to stop early."""
    pool = concurrent.futures.ThreadPoolExecutor(MAX_PARALLEL, "checkpoint-fetch")
    reader = pack_reader.PackReader(location)
    try:
        ahead: collections.deque[tuple[_Batch, concurrent.futures.Future[dict[packs.BlobAddress, bytes]]]]
        ahead, batches = collections.deque(), _batches(refs)
        while True:
            while len(ahead) < MAX_PARALLEL and (batch := next(batches, None)):
                ahead.append((batch, pool.submit(_fetch, location, reader, batch)))
            if not ahead:
                return
            renew()
            batch, fetch = ahead.popleft()
            stored = fetch.result()
            for address in batch:
                content = packs.unpack(stored[address], address.digest)
                if content is None:
                    raise errors.Damaged(
                        f"{location.pack_key(address.pack)} is damaged:"
                        f" the blob at byte {address.offset} fails its hash"
                    )
                yield content
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _batches(refs: Iterable[bytes]) -> Iterator[_Batch]:
    batch, size = [], 0
    for address in map(packs.parse_ref, refs):
        batch.append(address)
        size += address.length
        if size >= BATCH_BYTES or len(batch) >= _BATCH_CHUNKS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _runs(batch: _Batch) -> list[_Batch]:
    runs: list[_Batch] = []
    for address in sorted(set(batch), key=lambda each: (each.pack, each.offset)):
        last = runs[-1][-1] if runs else None
        if last and last.pack == address.pack and address.offset <= last.offset + last.length + _GAP:
            runs[-1].append(address)
        else:
            runs.append([address])
    return runs


def _fetch(
    location: head.NamespaceLocation, reader: pack_reader.PackReader, batch: _Batch
) -> dict[packs.BlobAddress, bytes]:
    stored = {}
    for run in _runs(batch):
        key, start = location.pack_key(run[0].pack), run[0].offset
        data = reader.read(run[0].pack, start, run[-1].offset + run[-1].length - start)
        if data is None:
            raise errors.Damaged(f"{key} is missing from the store")
        for each in run:
            stored[each] = data[each.offset - start : each.offset - start + each.length]
    return stored
