"""Reading blobs straight from the store, for callers that must know that the store really has them."""

import struct

import msgspec

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, packs, pages, rows
from sandgate_agent.drive.transfer import cache, pack_reader
from sandgate_agent.store import envelope

WINDOW = 256 << 10
WINDOW_MEMORY = 16 << 20
PAGE_MEMORY = 32 << 20

# By the kind in a key: the row's type, and the lengths that the key's suffix may have.
_KINDS: dict[bytes, tuple[type, range]] = {
    bytes([rows.INODE]): (rows.Inode, range(1)),
    bytes([rows.XATTRS]): (rows.Xattrs, range(1)),
    bytes([rows.DATA]): (rows.Chunk, range(8, 9)),
    bytes([rows.ENTRY]): (rows.Entry, range(1, rows.MAX_NAME + 1)),
    bytes([rows.SLOT]): (rows.Slot, range(8, 9)),
    bytes([rows.LINK]): (rows.KeyOnly, range(9, rows.MAX_NAME + 9)),
    bytes([rows.ORPHAN]): (rows.KeyOnly, range(8, 9)),
}


class MissingPack(errors.Damaged):
    """A pack that a ref names is not in the store, or was repacked without that blob."""


class StoreReader:
    """Reads and verifies blobs. It remembers what it has read itself, but never uses the node's cache."""

    def __init__(self, location: head.NamespaceLocation, *, remember_pages: bool = True) -> None:
        self._location, self._packs = location, pack_reader.PackReader(location)
        self._windows: cache.MemoryCache[bytes] = cache.MemoryCache(WINDOW_MEMORY)
        self._pages: cache.MemoryCache[pages.Page] = cache.MemoryCache(PAGE_MEMORY if remember_pages else 0)
        self._stamp_checked: cache.MemoryCache[bool] = cache.MemoryCache(10_000)

    def page(self, ref: bytes, wait: bool = True) -> pages.Page:
        page = self._pages.get(ref)
        if page is None:
            content, what = self.blob(ref), f"a page in {self._location.pack_key(pack_of(ref))}"
            page = pages.decode(content, what)
            if len(page.keys) != len(page.values):
                raise errors.Damaged(f"{what} is damaged: its keys and values do not pair up")
            self._pages.put(ref, page, pages.weight(page, len(content)))
        return page

    def blob(self, ref: bytes) -> bytes:
        pack = pack_of(ref)
        address, key = packs.parse_ref(ref), self._location.pack_key(pack)
        first, end = address.offset - address.offset % WINDOW, address.offset + address.length
        if not self._stamp_checked.get(pack):
            start = self._fetch(pack, 0, envelope.STAMP_BYTES) if first else self._window(pack, 0)
            envelope.check_stamp(packs.MAGIC, start, key)
            self._stamp_checked.put(pack, True, 1)
        if end <= first + WINDOW:
            stored = self._window(pack, first)[address.offset - first : end - first]
        else:
            stored = self._fetch(pack, address.offset, address.length)
        content = packs.unpack(stored, address.digest)
        if content is None:
            if self._packs.was_dropped(address):
                raise MissingPack(f"the blob at byte {address.offset} of {key} is missing from the store")
            raise errors.Damaged(f"{key} is damaged: the blob at byte {address.offset} fails its hash")
        return content

    def _window(self, pack: bytes, start: int) -> bytes:
        name = pack + start.to_bytes(8)
        data = self._windows.get(name)
        if data is None:
            data = self._fetch(pack, start, WINDOW)
            self._windows.put(name, data, len(data) + 200)
        return data

    def _fetch(self, pack: bytes, offset: int, length: int) -> bytes:
        key = self._location.pack_key(pack)
        data = self._packs.read(pack, offset, length)
        if data is None:
            raise MissingPack(f"{key} is missing from the store")
        return data


def pack_of(ref: bytes) -> bytes:
    return address_of(ref).pack


def address_of(ref: bytes) -> packs.BlobAddress:
    try:
        return packs.parse_ref(ref)
    except struct.error:
        raise errors.Damaged(f"a page is damaged: {ref.hex()} is not a ref") from None


def decode_row(key: bytes, value: bytes) -> rows.Row:
    """Decode a row, and check that it is of the kind that its key says."""
    try:
        found = rows.decode(value)
    except msgspec.DecodeError as error:
        raise errors.Damaged(f"row {key.hex()} is damaged or of an unknown kind: {error}") from error
    kind, suffix = _KINDS.get(key[6:7], (None, range(0)))
    if type(found) is not kind or len(key) - rows.PREFIX_BYTES not in suffix:
        raise errors.Damaged(f"row {key.hex()} is damaged or of an unknown kind: it does not fit its key")
    return found
