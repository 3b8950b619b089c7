"""Chunks and pages by ref: from memory, else from the node's cache, else from the store. Always verified."""

import concurrent.futures
import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterable, Iterator

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import btree, head, packs, pages, rows
from sandgate_agent.drive.transfer import cache, pack_reader, readahead, uploads
from sandgate_agent.store import envelope
from sandgate_agent.system import disk_space

# Packs are fetched and cached in aligned slices, so one request brings a blob's neighbours too.
CHUNK_SLICE = 1 << 20
PAGE_SLICE = 64 << 10
CHUNK_MEMORY = 8 << 20
PAGE_MEMORY = 32 << 20
LOW_MEMORY, LOW_MEMORY_UPLOADS = 4 << 20, 2

_SHARED_WAIT = 1 / 6  # of the store's deadline, to wait for another thread's fetch of a slice


class BlobSource:
    """One open Drive's pages and chunks. With `wait` false, one that is not on the node is `WouldBlock`."""

    def __init__(
        self,
        location: head.DriveLocation,
        disk_cache: cache.DiskCache | None,
        *,
        low_memory: bool = False,
        is_store_local: bool = False,
    ) -> None:
        self._location, self._disk_cache, self._is_store_local = location, disk_cache, is_store_local
        self._chunks: cache.MemoryCache[bytes] = cache.MemoryCache(LOW_MEMORY if low_memory else CHUNK_MEMORY)
        self._pages: cache.MemoryCache[pages.Page] = cache.MemoryCache(
            LOW_MEMORY if low_memory else PAGE_MEMORY
        )
        self._upload_slots = uploads.UploadSlots(LOW_MEMORY_UPLOADS if low_memory else uploads.MAX_PARALLEL)
        self._packs = pack_reader.PackReader(location)
        self._fetches: dict[str, threading.Event] = {}
        self._fetches_lock = threading.Lock()
        # Read-ahead gets a quarter of the cache, so that it does not evict its own slices unread.
        self.read_ahead = readahead.ReadAhead(self._fetch_ahead, disk_cache.limit // 4 if disk_cache else 0)
        self.damage: str | None = None  # never cleared, because damage is permanent
        self.outage: str | None = None  # cleared when the store answers again
        self.uploaded_at = 0.0  # on the monotonic clock
        self.sent: list[tuple[bytes, int]] = []  # packs and their sizes, until a publisher clears this
        self.root: bytes | None = None  # of the writer's newest commit, once it has moved on from its first
        self._this_thread = threading.local()
        self._pages_start = b"", 0

    def sibling(self) -> "BlobSource":
        """Another on the same store and disk cache, with memory and faults of its own."""
        return BlobSource(self._location, self._disk_cache)

    def page(self, ref: bytes, wait: bool) -> pages.Page:
        page = self._pages.get(ref)
        if page is None:
            content = self._load(ref, PAGE_SLICE, wait)
            if content is None:
                raise self._would_block("a page", functools.partial(self.page, ref, True))
            try:
                page = pages.decode(
                    content, f"a page in {self._location.pack_key(packs.parse_ref(ref).pack)}"
                )
            except errors.Damaged as error:
                self.damage = str(error)
                raise
            self.cache_page(ref, page, len(content))
        return page

    def page_to_replace(self, ref: bytes, wait: bool) -> pages.Page:
        """As `page`, but it gives way in memory to the pages that are written in its place."""
        page = self.page(ref, wait)
        self._pages.evict_first(ref)
        return page

    def chunk(self, ref: bytes, wait: bool) -> bytes:
        content = self._chunks.get(ref)
        if content is None:
            content = self._load(ref, CHUNK_SLICE, wait)
            if content is None:
                raise self._would_block("a chunk", functools.partial(self.chunk, ref, True))
            self._chunks.put(ref, content, len(content) + 300)
        return content

    def fetch_alone(self, refs: Iterable[bytes]) -> None:
        """Blocks. Cache these chunks, all at once and without their slices, since no neighbour will be read.

        It only saves time, so whatever goes wrong is left for the read that follows to find.
        """
        disk_cache = self._disk_cache
        small = (each for each in map(packs.parse_ref, refs) if each.length <= PAGE_SLICE)
        if disk_cache is None or not (
            missing := [each for each in small if self._cached(each, CHUNK_SLICE) is None]
        ):
            return

        def fetch(address: packs.BlobAddress) -> None:
            with contextlib.suppress(errors.DriveError):
                if data := self._packs.read(address.pack, address.offset, address.length):
                    disk_cache.write(self._slice_name(address.pack, address.offset, address.length), data)

        with concurrent.futures.ThreadPoolExecutor(uploads.MAX_PARALLEL) as threads:
            list(threads.map(fetch, missing))

    def clear_memory(self) -> None:
        """Free the memory caches now, since a closed Drive lasts until Python next collects cycles."""
        self._chunks.clear()
        self._pages.clear()

    def cache_page(self, ref: bytes, page: pages.Page, encoded_bytes: int) -> None:
        self._pages.put(ref, page, pages.weight(page, encoded_bytes))

    def packer(self, slice_bytes: int) -> packs.Packer:
        def reusable(ref: bytes) -> bool:
            # Reuse only what the node has a sound copy of. Writing a damaged file again then repairs it, and
            # what was just written stays on the node.
            address = packs.parse_ref(ref)
            if self._cached(address, slice_bytes) is not None:
                return True
            stored = self._packs.read(*address[1:]) if self._is_store_local else None
            return stored is not None and packs.unpack(stored, address.digest) is not None

        batch = uploads.Batch(self._upload_slots, functools.partial(self._upload, slice_bytes))
        return packs.Packer(batch.send, reusable, batch.wait)

    def go_on_with_pages(self, packer: packs.Packer) -> None:
        """Call before adding pages to a packer of chunks, so that they are cached as pages."""
        self._pages_start = packer.position()

    def sent_bytes(self) -> int:
        return sum(max(size, disk_space.BLOCK) for _, size in self.sent)

    def delete_sent(self) -> None:
        """Delete the packs in `sent`. Call this only if no commit can reach them."""
        self._upload_slots.wait_until_idle()
        while self.sent:
            self._location.store.delete(self._location.pack_key(self.sent.pop()[0]))

    def _would_block(self, what: str, fetch: Callable[[], object]) -> errors.WouldBlock:
        root = self.root

        def wait() -> None:
            with self._reading(root):
                fetch()

        return errors.WouldBlock(f"{what} is not on this node", wait)

    @contextlib.contextmanager
    def _reading(self, root: bytes | None) -> Iterator[None]:
        """Ignore missing blobs if the writer has moved past `root`, which may then have been collected."""
        self._this_thread.root = root
        try:
            yield
        except errors.Damaged:
            if not self._reading_old_commit():
                raise
        finally:
            del self._this_thread.root

    def _reading_old_commit(self) -> bool:
        return self.root not in (None, getattr(self._this_thread, "root", self.root))

    def _upload(self, slice_bytes: int, pack: bytes, data: bytes) -> None:
        self._location.store.put(self._location.pack_key(pack), data)
        self.uploaded_at = time.monotonic()
        self.sent.append((pack, len(data)))
        if self._is_store_local and slice_bytes == CHUNK_SLICE and len(data) >= packs.PACK_BYTES:
            return  # bulk data would only be copied within one disk
        # Cache it, so that it can be read after the journal is trimmed, even in an outage.
        self._cache_slices(pack, 0, slice_bytes, data)
        shared, start = self._pages_start
        if pack == shared:
            start -= start % PAGE_SLICE
            self._cache_slices(pack, start, PAGE_SLICE, data[start:])

    def _load(self, ref: bytes, slice_bytes: int, wait: bool) -> bytes | None:
        address = packs.parse_ref(ref)
        content = self._cached(address, slice_bytes)
        if content is None and wait:
            try:
                content = self._fetch(address, slice_bytes)
            except errors.Damaged as error:
                if not self._reading_old_commit():
                    self.damage = str(error)
                raise
            except errors.StoreUnavailable as error:
                self.outage = str(error)
                raise
            self.outage = None
        return content

    def _cached(self, address: packs.BlobAddress, slice_bytes: int) -> bytes | None:
        if self._disk_cache is None:
            return None
        position, end = address.offset, address.offset + address.length
        parts = []
        while position < end:
            start = position - position % slice_bytes
            length = min(end, start + slice_bytes) - position
            part = self._disk_cache.read(
                self._slice_name(address.pack, start, slice_bytes), position - start, length
            )
            if part is None:
                alone = self._disk_cache.read(
                    self._slice_name(address.pack, address.offset, address.length), 0, address.length
                )
                return None if alone is None else packs.unpack(alone, address.digest)
            parts.append(part)
            position += length
        return packs.unpack(b"".join(parts), address.digest)

    def _fetch(self, address: packs.BlobAddress, slice_bytes: int) -> bytes:
        pack, starts = address.pack, _slice_starts(address, slice_bytes)
        skip = address.offset - starts[0]

        def unpack(data: bytes) -> bytes | None:
            return packs.unpack(data[skip : skip + address.length], address.digest)

        with self._fetching(pack, starts) as others:
            # Wait only briefly for other fetches of these slices, since one may be stuck.
            deadline = time.monotonic() + self._location.timeout * _SHARED_WAIT
            for other in others:
                other.wait(deadline - time.monotonic())
            if (content := self._cached(address, slice_bytes)) is not None:
                return content
            # A sequential read already has the slice in which the blob starts, so fetch only the rest.
            if len(starts) > 1 and (known := self._cached_slice(pack, starts[0], slice_bytes, slice_bytes)):
                content = unpack(known + self._download(pack, starts[1:]))
            if content is None:
                content = unpack(self._download(pack, starts))
        if content is None:
            raise errors.Damaged(
                f"{self._location.pack_key(pack)} is damaged:"
                f" the blob at byte {address.offset} fails its hash"
            )
        return content

    def _fetch_ahead(self, root: bytes, ino: int, offset: int) -> None:
        with self._reading(root):
            self._fetch_step(root, ino, offset)

    def _fetch_step(self, root: bytes, ino: int, offset: int) -> None:
        low, high = (
            rows.numbered_key(ino, rows.DATA, at // rows.CHUNK) for at in (offset, offset + readahead.STEP)
        )
        for _, value in btree.Tree(self.page, root, wait=True).scan(low, high):
            chunk = rows.decode(value)
            assert isinstance(chunk, rows.Chunk)
            address = packs.parse_ref(chunk.ref)
            for start in _slice_starts(address, CHUNK_SLICE):
                one = range(start, start + CHUNK_SLICE, CHUNK_SLICE)
                with self._fetching(address.pack, one) as others:
                    if not others and not self._cached_slice(address.pack, start, CHUNK_SLICE, 1):
                        self._download(address.pack, one)

    @contextlib.contextmanager
    def _fetching(self, pack: bytes, starts: range) -> Iterator[set[threading.Event]]:
        """Announce a fetch of these slices. Yields an event for each other fetch that has some of them."""
        mine = threading.Event()
        names = [self._slice_name(pack, start, starts.step) for start in starts]
        with self._fetches_lock:
            owners = {name: self._fetches.setdefault(name, mine) for name in names}
        try:
            yield set(owners.values()) - {mine}
        finally:
            with self._fetches_lock:
                for name in names:
                    if owners[name] is mine:
                        del self._fetches[name]
            mine.set()

    def _cached_slice(self, pack: bytes, start: int, slice_bytes: int, length: int) -> bytes | None:
        if self._disk_cache is None:
            return None
        return self._disk_cache.read(self._slice_name(pack, start, slice_bytes), 0, length)

    def _download(self, pack: bytes, starts: range) -> bytes:
        key = self._location.pack_key(pack)
        data = self._packs.read(pack, starts[0], len(starts) * starts.step)
        if data is None:
            raise errors.Damaged(f"{key} is missing from the store")
        if starts[0] == 0:
            envelope.check_stamp(packs.MAGIC, data, key)
        self._cache_slices(pack, starts[0], starts.step, data)
        return data

    def _cache_slices(self, pack: bytes, first: int, slice_bytes: int, data: bytes) -> None:
        if self._disk_cache is not None:
            whole, starts = memoryview(data), range(0, len(data), slice_bytes)
            self._disk_cache.write_all(
                {
                    self._slice_name(pack, first + at, slice_bytes): whole[at : at + slice_bytes]
                    for at in starts
                }
            )

    def _slice_name(self, pack: bytes, start: int, slice_bytes: int) -> str:
        return f"{self._location.namespace[:63]}.{pack.hex()}.{start:x}+{slice_bytes:x}"


def _slice_starts(address: packs.BlobAddress, slice_bytes: int) -> range:
    """Where each slice that holds part of a blob starts."""
    return range(address.offset - address.offset % slice_bytes, address.offset + address.length, slice_bytes)
