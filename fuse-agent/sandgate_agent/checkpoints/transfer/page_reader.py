"""Reading each page of a commit once, in little memory."""

from sandgate_agent.drive.format import head, pages
from sandgate_agent.drive.transfer import uncached

_PAGES_PER_READER = 128


class PageReader:
    """Reads from the store, never a cache. One `StoreReader` would keep 16 MiB of what it has read."""

    def __init__(self, location: head.NamespaceLocation) -> None:
        self._location, self._count = location, 0
        self._reader = uncached.StoreReader(location, remember_pages=False)

    def page(self, ref: bytes) -> pages.Page:
        self._count += 1
        if self._count % _PAGES_PER_READER == 0:
            self._reader = uncached.StoreReader(self._location, remember_pages=False)
        return self._reader.page(ref)
