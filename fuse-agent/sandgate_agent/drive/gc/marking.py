"""Finding the packs that commits reach."""

from sandgate_agent.drive.format import head, rows
from sandgate_agent.drive.transfer import uncached


class Marker:
    """A page that several commits share is read once, and so is everything beneath it."""

    def __init__(self, location: head.NamespaceLocation) -> None:
        self._reader = uncached.StoreReader(location)
        self._visited: set[bytes] = set()
        self.packs: set[bytes] = set()

    def mark(self, root: bytes, *, may_be_gone: bool = False) -> None:
        """With `may_be_gone`, pages in missing packs are passed over; so mark all other roots first."""
        waiting = [root]
        while waiting:
            ref = waiting.pop()
            if ref in self._visited:
                continue
            self._visited.add(ref)
            self.packs.add(uncached.pack_of(ref))
            try:
                page = self._reader.page(ref)
            except uncached.MissingPack:
                if may_be_gone:
                    continue
                raise
            if page.level:
                waiting += reversed(page.values)
                continue
            # Every row is decoded, because one of an unknown kind might hold a ref.
            for row in map(uncached.decode_row, page.keys, page.values):
                if isinstance(row, rows.Chunk):
                    self.packs.add(uncached.pack_of(row.ref))
