"""Reading all of a commit's rows, and finding which of its blobs a new commit can use again."""

import concurrent.futures
from collections.abc import Iterator

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, packs, pages, rows
from sandgate_agent.drive.transfer import pack_reader, uncached

_MAX_PARALLEL = 8


def pages_of(reader: uncached.StoreReader, root: bytes) -> Iterator[tuple[bytes, pages.Page]]:
    """Parents first, and leaves in order."""
    waiting = [root]
    while waiting:
        ref = waiting.pop()
        page = reader.page(ref)
        yield ref, page
        if page.level:
            waiting += reversed(page.values)


class CommitScan:
    """One pass over a commit. It reads from the store, never a cache, since a new commit will rely on it."""

    def __init__(self, location: head.NamespaceLocation, root: bytes) -> None:
        self._location, self._root = location, root
        self.pages: list[bytes] = []
        self._chunks: dict[bytes, list[bytes]] = {}  # by pack

    def read(self) -> Iterator[tuple[bytes, rows.Row]]:
        """Raises `Damaged`."""
        for ref, page in pages_of(uncached.StoreReader(self._location), self._root):
            self.pages.append(ref)
            if page.level:
                continue
            for key, value in zip(page.keys, page.values, strict=True):
                row = uncached.decode_row(key, value)
                if isinstance(row, rows.Chunk):
                    self._chunks.setdefault(uncached.pack_of(row.ref), []).append(row.ref)
                yield key, row

    def read_all(self) -> None:
        for _ in self.read():
            pass

    def chunks(self) -> tuple[list[bytes], list[str]]:
        """After `read`: the refs whose packs are in the store, and the keys of missing or short packs."""
        with concurrent.futures.ThreadPoolExecutor(_MAX_PARALLEL, "checkpoint-scan") as pool:
            there = dict(zip(self._chunks, pool.map(self._is_there, self._chunks), strict=True))
        usable = [ref for pack, refs in self._chunks.items() if there[pack] for ref in refs]
        return usable, [self._location.pack_key(pack) for pack in there if not there[pack]]

    def _is_there(self, pack: bytes) -> bool:
        addresses = [packs.parse_ref(ref) for ref in self._chunks[pack]]
        try:
            return pack_reader.PackReader(self._location).has_all(pack, addresses)
        except errors.Damaged:  # the table of a repacked pack
            return False
