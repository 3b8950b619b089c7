"""Chunks and pages by ref: from memory, else from the node's cache, else from the store. Always verified."""

import functools
import time

from sandgate_agent.drive import cache, envelope, errors, head, packs, pages

# Packs are fetched and cached in aligned slices, so one request brings a blob's neighbours too.
CHUNK_SLICE = 1 << 20
PAGE_SLICE = 64 << 10
CHUNK_MEMORY = 8 << 20
PAGE_MEMORY = 32 << 20


class Blobs:
    """With `wait` false, a blob that is not on the node is `WouldBlock`."""

    def __init__(self, place: head.Place, directory: cache.Directory | None) -> None:
        self._place, self._directory = place, directory
        self._chunks: cache.Memory[bytes] = cache.Memory(CHUNK_MEMORY)
        self._pages: cache.Memory[pages.Page] = cache.Memory(PAGE_MEMORY)
        self.damage: str | None = None  # stays, since the damage does
        self.outage: str | None = None  # until the store answers again
        self.uploaded_at = 0.0  # on the monotonic clock

    def page(self, ref: bytes, wait: bool) -> pages.Page:
        page = self._pages.get(ref)
        if page is None:
            content = self._load(ref, PAGE_SLICE, wait)
            if content is None:
                raise errors.WouldBlock("a page is not on this node", functools.partial(self.page, ref, True))
            try:
                page = pages.decode(content, f"a page in {self._place.pack_key(packs.locate(ref).pack)}")
            except errors.Damaged as error:
                self.damage = str(error)
                raise
            self.keep_page(ref, page, len(content))
        return page

    def chunk(self, ref: bytes, wait: bool) -> bytes:
        content = self._chunks.get(ref)
        if content is None:
            content = self._load(ref, CHUNK_SLICE, wait)
            if content is None:
                raise errors.WouldBlock(
                    "a chunk is not on this node", functools.partial(self.chunk, ref, True)
                )
            self._chunks.put(ref, content, len(content) + 300)
        return content

    def keep_page(self, ref: bytes, page: pages.Page, encoded_bytes: int) -> None:
        self._pages.put(ref, page, pages.weight(page, encoded_bytes))

    def packer(self, slice_bytes: int) -> packs.Packer:
        def reusable(ref: bytes) -> bool:
            # Writing a damaged file again must repair it, and what was just written must stay on the node.
            return self._cached(packs.locate(ref), slice_bytes) is not None

        return packs.Packer(functools.partial(self._upload, slice_bytes), reusable)

    def _upload(self, slice_bytes: int, pack: bytes, data: bytes) -> None:
        self._place.store.put(self._place.pack_key(pack), data)
        self.uploaded_at = time.monotonic()
        # What was just written stays readable once the journal is trimmed, even if the store then goes.
        if self._directory is not None:
            for start in range(0, len(data), slice_bytes):
                self._directory.write(self._name(pack, start, slice_bytes), data[start : start + slice_bytes])

    def _load(self, ref: bytes, slice_bytes: int, wait: bool) -> bytes | None:
        location = packs.locate(ref)
        content = self._cached(location, slice_bytes)
        if content is None and wait:
            try:
                content = self._fetch(location, slice_bytes)
            except errors.Damaged as error:
                self.damage = str(error)
                raise
            except errors.StoreUnavailable as error:
                self.outage = str(error)
                raise
            self.outage = None
        return content

    def _cached(self, location: packs.Location, slice_bytes: int) -> bytes | None:
        if self._directory is None:
            return None
        position, end = location.offset, location.offset + location.length
        parts = []
        while position < end:
            start = position - position % slice_bytes
            length = min(end, start + slice_bytes) - position
            part = self._directory.read(
                self._name(location.pack, start, slice_bytes), position - start, length
            )
            if part is None:
                return None
            parts.append(part)
            position += length
        return packs.unpack(b"".join(parts), location.digest)

    def _fetch(self, location: packs.Location, slice_bytes: int) -> bytes:
        key = self._place.pack_key(location.pack)
        first = location.offset - location.offset % slice_bytes
        end = location.offset + location.length
        data = self._place.store.get_range(key, first, end + -end % slice_bytes - first)
        if data is None:
            raise errors.Damaged(f"{key} is missing from the store")
        if first == 0:
            envelope.check_stamp(packs.MAGIC, data, key)
        content = packs.unpack(data[location.offset - first : end - first], location.digest)
        if content is None:
            raise errors.Damaged(f"{key} is damaged: the blob at byte {location.offset} fails its hash")
        if self._directory is not None:
            for start in range(0, len(data), slice_bytes):
                name = self._name(location.pack, first + start, slice_bytes)
                self._directory.write(name, data[start : start + slice_bytes])
        return content

    def _name(self, pack: bytes, start: int, slice_bytes: int) -> str:
        return f"{self._place.namespace[:63]}.{pack.hex()}.{start:x}+{slice_bytes:x}"
