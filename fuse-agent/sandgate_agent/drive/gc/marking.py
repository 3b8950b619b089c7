"""Finding the blobs that commits reach."""

import itertools

from sandgate_agent.drive.format import head, packs, rows
from sandgate_agent.drive.gc import parallel
from sandgate_agent.drive.gc.progress import Progress
from sandgate_agent.drive.transfer import uncached

STEP_PAGES = 256


class Marker:
    """A page that several commits share is read once, and so is everything beneath it."""

    def __init__(self, location: head.NamespaceLocation, progress: Progress) -> None:
        self._reader, self._progress = uncached.StoreReader(location, remember_pages=False), progress

    def mark_some(self) -> bool:
        """Read some of the pages that wait. False if there were none."""
        state = self._progress.state
        refs = self._progress.take_pages(STEP_PAGES)
        if not refs and state.held:
            # Holds come last, so that no page that another root needs is taken for one that may be gone.
            self._progress.add_pages(state.held)
            state.held, state.marking_held = [], True
            return True
        # One thread reads all the pages that one request brings.
        groups = [list(group) for _, group in itertools.groupby(refs, _window_of)]
        for children, live in parallel.each(self._read, groups):
            self._progress.add_pages(children)
            self._progress.add_live(live)
        return bool(refs)

    def _read(self, refs: list[bytes]) -> tuple[list[bytes], list[packs.BlobAddress]]:
        """The pages that these refer to, and the addresses of themselves and of their chunks."""
        children, live = [], list(map(uncached.address_of, refs))
        for ref in refs:
            try:
                page = self._reader.page(ref)
            except uncached.MissingPack:
                # A reader that was frozen may renew its hold on what has gone. That must not stop collection.
                if self._progress.state.marking_held:
                    continue
                raise
            if page.level:
                children += page.values
                continue
            # Every row is decoded, because one of an unknown kind might hold a ref.
            for row in map(uncached.decode_row, page.keys, page.values):
                if isinstance(row, rows.Chunk):
                    live.append(uncached.address_of(row.ref))
        return children, live


def _window_of(ref: bytes) -> tuple[bytes, int]:
    address = uncached.address_of(ref)
    return address.pack, address.offset // uncached.WINDOW
