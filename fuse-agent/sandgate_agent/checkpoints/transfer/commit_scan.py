"""Reading all of a commit's rows, and finding which of its blobs a new commit can use again."""

import concurrent.futures
from collections.abc import Iterator

from sandgate_agent.drive.format import head, packs, pages, rows
from sandgate_agent.drive.transfer import uncached

_WIDTH = 8


def pages_of(reader: uncached.Reader, root: bytes) -> Iterator[tuple[bytes, pages.Page]]:
    """Parents first, and leaves in order."""
    waiting = [root]
    while waiting:
        ref = waiting.pop()
        page = reader.page(ref)
        yield ref, page
        if page.level:
            waiting += reversed(page.values)


class Survey:
    """Reads from the store, never from a cache: what it finds will be relied on for a long time."""

    def __init__(self, area: head.NamespaceLocation, root: bytes) -> None:
        self._area, self._root = area, root
        self.pages: list[bytes] = []
        self._chunks: dict[bytes, list[bytes]] = {}  # by pack

    def read(self) -> Iterator[tuple[bytes, rows.Row]]:
        """Raises `Damaged`."""
        for ref, page in pages_of(uncached.Reader(self._area), self._root):
            self.pages.append(ref)
            if page.level:
                continue
            for key, value in zip(page.keys, page.values, strict=True):
                row = uncached.row(key, value)
                if isinstance(row, rows.Chunk):
                    self._chunks.setdefault(uncached.pack_of(row.ref), []).append(row.ref)
                yield key, row

    def read_all(self) -> None:
        for _ in self.read():
            pass

    def chunks(self) -> tuple[list[bytes], list[str]]:
        """After the rows: the chunks whose packs are there, and the keys of missing or short packs."""
        with concurrent.futures.ThreadPoolExecutor(_WIDTH, "checkpoint-survey") as pool:
            there = dict(zip(self._chunks, pool.map(self._is_there, self._chunks), strict=True))
        usable = [ref for pack, refs in self._chunks.items() if there[pack] for ref in refs]
        return usable, [self._area.pack_key(pack) for pack in there if not there[pack]]

    def _is_there(self, pack: bytes) -> bool:
        end = max(each.offset + each.length for each in map(packs.locate, self._chunks[pack]))
        return bool(self._area.store.get_range(self._area.pack_key(pack), end - 1, 1))
