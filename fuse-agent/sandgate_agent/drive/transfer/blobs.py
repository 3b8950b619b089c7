"""Chunks and pages by ref: from memory, else from the node's cache, else from the store. Always verified."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Iterator

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import btree, head, packs, pages, rows
from sandgate_agent.drive.transfer import cache, readahead, uploads
from sandgate_agent.store import envelope
from sandgate_agent.system import disk_space

# Packs are fetched and cached in aligned slices, so one request brings a blob's neighbours too.
CHUNK_SLICE = 1 << 20
PAGE_SLICE = 64 << 10
CHUNK_MEMORY = 8 << 20
PAGE_MEMORY = 32 << 20
FRUGAL_MEMORY, FRUGAL_LANES = 4 << 20, 2

_SHARED_WAIT = 1 / 6  # of the store's deadline, spent waiting for another's fetch of the same slice


class BlobSource:
    """With `wait` false, a blob that is not on the node is `WouldBlock`."""

    def __init__(
        self, place: head.DriveLocation, directory: cache.DiskCache | None, *, low_memory: bool = False
    ) -> None:
        self._place, self._directory = place, directory
        self._chunks: cache.Memory[bytes] = cache.Memory(FRUGAL_MEMORY if low_memory else CHUNK_MEMORY)
        self._pages: cache.Memory[pages.Page] = cache.Memory(FRUGAL_MEMORY if low_memory else PAGE_MEMORY)
        self._lanes = uploads.Lanes(FRUGAL_LANES if low_memory else uploads.WIDTH)
        self._claims: dict[str, threading.Event] = {}
        self._claiming = threading.Lock()
        # What is fetched ahead waits in the cache, and must not push itself out before it is read.
        self.ahead = readahead.ReadAhead(self._fetch_ahead, directory.limit // 4 if directory else 0)
        self.damage: str | None = None  # stays, since the damage does
        self.outage: str | None = None  # until the store answers again
        self.uploaded_at = 0.0  # on the monotonic clock
        self.sent: list[tuple[bytes, int]] = []  # packs and their sizes, until a publisher clears this
        self.root: bytes | None = None  # of a writer's commit, once it has left one behind
        self._asked = threading.local()

    def page(self, ref: bytes, wait: bool) -> pages.Page:
        page = self._pages.get(ref)
        if page is None:
            content = self._load(ref, PAGE_SLICE, wait)
            if content is None:
                raise self._elsewhere("a page", functools.partial(self.page, ref, True))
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
                raise self._elsewhere("a chunk", functools.partial(self.chunk, ref, True))
            self._chunks.put(ref, content, len(content) + 300)
        return content

    def forget(self) -> None:
        """A closed Drive lingers until Python next looks for cycles, and its memory should not."""
        self._chunks.clear()
        self._pages.clear()

    def keep_page(self, ref: bytes, page: pages.Page, encoded_bytes: int) -> None:
        self._pages.put(ref, page, pages.weight(page, encoded_bytes))

    def packer(self, slice_bytes: int) -> packs.Packer:
        def reusable(ref: bytes) -> bool:
            # Writing a damaged file again must repair it, and what was just written must stay on the node.
            return self._cached(packs.locate(ref), slice_bytes) is not None

        batch = uploads.Batch(self._lanes, functools.partial(self._upload, slice_bytes))
        return packs.Packer(batch.send, reusable, batch.wait)

    def sent_bytes(self) -> int:
        return sum(max(size, disk_space.BLOCK) for _, size in self.sent)

    def take_back(self) -> None:
        """Delete the packs in `sent`, which no commit may reach."""
        self._lanes.settle()
        while self.sent:
            self._place.store.delete(self._place.pack_key(self.sent.pop()[0]))

    def _elsewhere(self, what: str, fetch: Callable[[], object]) -> errors.WouldBlock:
        root = self.root

        def wait() -> None:
            with self._reading(root):
                fetch()

        return errors.WouldBlock(f"{what} is not on this node", wait)

    @contextlib.contextmanager
    def _reading(self, root: bytes | None) -> Iterator[None]:
        """A commit that the writer has left since may have been collected, and that is no damage."""
        self._asked.root = root
        try:
            yield
        except errors.Damaged:
            if not self._outdated():
                raise
        finally:
            del self._asked.root

    def _outdated(self) -> bool:
        return self.root not in (None, getattr(self._asked, "root", self.root))

    def _upload(self, slice_bytes: int, pack: bytes, data: bytes) -> None:
        self._place.store.put(self._place.pack_key(pack), data)
        self.uploaded_at = time.monotonic()
        self.sent.append((pack, len(data)))
        # What was just written stays readable once the journal is trimmed, even if the store then goes.
        self._keep(pack, 0, slice_bytes, data)

    def _load(self, ref: bytes, slice_bytes: int, wait: bool) -> bytes | None:
        location = packs.locate(ref)
        content = self._cached(location, slice_bytes)
        if content is None and wait:
            try:
                content = self._fetch(location, slice_bytes)
            except errors.Damaged as error:
                if not self._outdated():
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
        pack, starts = location.pack, _starts(location, slice_bytes)
        skip = location.offset - starts[0]

        def unpack(data: bytes) -> bytes | None:
            return packs.unpack(data[skip : skip + location.length], location.digest)

        with self._claim(pack, starts) as others:
            # A request that is stuck must not take this one with it.
            deadline = time.monotonic() + self._place.timeout * _SHARED_WAIT
            for other in others:
                other.wait(deadline - time.monotonic())
            if (content := self._cached(location, slice_bytes)) is not None:
                return content
            # A read in order has the slice in which the blob starts, and lacks only the rest.
            if len(starts) > 1 and (known := self._slice(pack, starts[0], slice_bytes, slice_bytes)):
                content = unpack(known + self._download(pack, starts[1:]))
            if content is None:
                content = unpack(self._download(pack, starts))
        if content is None:
            raise errors.Damaged(
                f"{self._place.pack_key(pack)} is damaged: the blob at byte {location.offset} fails its hash"
            )
        return content

    def _fetch_ahead(self, root: bytes, ino: int, offset: int) -> None:
        with self._reading(root):
            self._fetch_step(root, ino, offset)

    def _fetch_step(self, root: bytes, ino: int, offset: int) -> None:
        low, high = (
            rows.numbered(ino, rows.DATA, at // rows.CHUNK) for at in (offset, offset + readahead.STEP)
        )
        for _, value in btree.Tree(self.page, root, wait=True).scan(low, high):
            chunk = rows.decode(value)
            assert isinstance(chunk, rows.Chunk)
            location = packs.locate(chunk.ref)
            for start in _starts(location, CHUNK_SLICE):
                one = range(start, start + CHUNK_SLICE, CHUNK_SLICE)
                with self._claim(location.pack, one) as others:
                    if not others and not self._slice(location.pack, start, CHUNK_SLICE, 1):
                        self._download(location.pack, one)

    @contextlib.contextmanager
    def _claim(self, pack: bytes, starts: range) -> Iterator[set[threading.Event]]:
        """Say that these slices are being fetched. Gives the earlier fetches of any of them."""
        mine = threading.Event()
        names = [self._name(pack, start, starts.step) for start in starts]
        with self._claiming:
            owners = {name: self._claims.setdefault(name, mine) for name in names}
        try:
            yield set(owners.values()) - {mine}
        finally:
            with self._claiming:
                for name in names:
                    if owners[name] is mine:
                        del self._claims[name]
            mine.set()

    def _slice(self, pack: bytes, start: int, slice_bytes: int, length: int) -> bytes | None:
        if self._directory is None:
            return None
        return self._directory.read(self._name(pack, start, slice_bytes), 0, length)

    def _download(self, pack: bytes, starts: range) -> bytes:
        key = self._place.pack_key(pack)
        data = self._place.store.get_range(key, starts[0], len(starts) * starts.step)
        if data is None:
            raise errors.Damaged(f"{key} is missing from the store")
        if starts[0] == 0:
            envelope.check_stamp(packs.MAGIC, data, key)
        self._keep(pack, starts[0], starts.step, data)
        return data

    def _keep(self, pack: bytes, first: int, slice_bytes: int, data: bytes) -> None:
        if self._directory is not None:
            for start in range(0, len(data), slice_bytes):
                name = self._name(pack, first + start, slice_bytes)
                self._directory.write(name, data[start : start + slice_bytes])

    def _name(self, pack: bytes, start: int, slice_bytes: int) -> str:
        return f"{self._place.namespace[:63]}.{pack.hex()}.{start:x}+{slice_bytes:x}"


def _starts(location: packs.Location, slice_bytes: int) -> range:
    """Where each slice that holds part of a blob starts."""
    return range(
        location.offset - location.offset % slice_bytes, location.offset + location.length, slice_bytes
    )
