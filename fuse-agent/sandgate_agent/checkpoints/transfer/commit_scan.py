"""Reading all of a commit's rows, and finding which of its blobs a new commit can use again."""

import collections
import concurrent.futures
from collections.abc import Container, Iterator

import msgspec

from sandgate_agent.checkpoints.transfer import page_reader, ref_index
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, packs, pages, rows
from sandgate_agent.drive.transfer import pack_reader, uncached

_MAX_PARALLEL = 8
_PACK_IN_REF = slice(packs.DIGEST_BYTES, packs.DIGEST_BYTES + 16)
_decode_chunk = msgspec.msgpack.Decoder(rows.Chunk).decode
_decode_entry = msgspec.msgpack.Decoder(rows.Entry).decode


def pages_of(
    reader: page_reader.PageReader, root: bytes, *, skip: Container[bytes] = ()
) -> Iterator[tuple[bytes, pages.Page]]:
    """Parents first, and leaves in order."""
    waiting = [root]
    while waiting:
        ref = waiting.pop()
        if ref in skip:
            continue
        page = reader.page(ref)
        yield ref, page
        if page.level:
            waiting += reversed(page.values)


def _of_kind(page: pages.Page, kind: int) -> list[tuple[bytes, bytes]]:
    """A leaf's rows of one kind, still encoded."""
    try:
        return [(key, page.values[index]) for index, key in enumerate(page.keys) if key[6] == kind]
    except IndexError:
        raise errors.Damaged("a page is damaged: one of its keys is too short") from None


def entries(page: pages.Page) -> list[tuple[bytes, int]]:
    """The key and the inode of each entry in a leaf. Raises `Damaged`."""
    try:
        return [(key, _decode_entry(value).ino) for key, value in _of_kind(page, rows.ENTRY)]
    except msgspec.DecodeError as error:
        raise errors.Damaged(f"an entry's row is damaged: {error}") from error


def chunk_refs(page: pages.Page) -> list[bytes]:
    """Raises `Damaged`. No other row is decoded."""
    if page.level:
        return []
    try:
        refs = [_decode_chunk(value).ref for _, value in _of_kind(page, rows.DATA)]
    except msgspec.DecodeError as error:
        raise errors.Damaged(f"a chunk's row is damaged: {error}") from error
    if set(map(len, refs)) - {ref_index.REF_BYTES}:
        raise errors.Damaged("a page is damaged: what it has for a chunk is not a ref")
    return refs


class CommitScan:
    """One pass over a commit. It reads from the store, never a cache, since a new commit will rely on it."""

    def __init__(self, location: head.NamespaceLocation, root: bytes) -> None:
        self._location, self._root = location, root
        self.pages: list[bytes] = []
        self._chunks: dict[bytes, ref_index.RefList] = collections.defaultdict(ref_index.RefList)  # by pack

    def leaves(self) -> Iterator[tuple[bytes, pages.Page]]:
        """Raises `Damaged`."""
        for ref, page in pages_of(page_reader.PageReader(self._location), self._root):
            self.pages.append(ref)
            for chunk in chunk_refs(page):
                self._chunks[chunk[_PACK_IN_REF]].append(chunk)
            if not page.level:
                yield ref, page

    def read(self) -> Iterator[tuple[bytes, rows.Row]]:
        """Raises `Damaged`."""
        for _, page in self.leaves():
            for key, value in zip(page.keys, page.values, strict=True):
                yield key, uncached.decode_row(key, value)

    def read_all(self) -> None:
        for _ in self.read():
            pass

    def chunks(self) -> tuple[Iterator[bytes], list[str]]:
        """After `read`: the refs whose packs are in the store, and the keys of missing or short packs."""
        with concurrent.futures.ThreadPoolExecutor(_MAX_PARALLEL, "checkpoint-scan") as pool:
            there = dict(zip(self._chunks, pool.map(self._is_there, self._chunks), strict=True))
        usable = (ref for pack, refs in self._chunks.items() if there[pack] for ref in refs)
        return usable, [self._location.pack_key(pack) for pack in there if not there[pack]]

    def _is_there(self, pack: bytes) -> bool:
        addresses = [packs.parse_ref(ref) for ref in self._chunks[pack]]
        try:
            return pack_reader.PackReader(self._location).has_all(pack, addresses)
        except errors.Damaged:  # the table of a repacked pack
            return False
