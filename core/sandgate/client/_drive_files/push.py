"""Copying local files and trees into a Drive."""

import stat
from collections.abc import Iterator, Sequence

from sandgate.client._drive_files import upload
from sandgate.client._drive_files.batch import Batches
from sandgate.client._drive_files.pace import Pace
from sandgate.client._drive_files.remote import Remote
from sandgate.client._files import entry, local, paths
from sandgate.client._files.counts import Counts
from sandgate.client._files.entry import Entry
from sandgate.client._files.local import Item
from sandgate.client._files.plan import Pair


def push(remote: Remote, pairs: Sequence[Pair], counts: Counts, *, skipping: bool) -> None:
    counts.total_size = sum(
        item.size for pair in pairs for item in local.walk(pair.source, pair.target, lambda _: None)
    )
    pace = Pace()
    if len(pairs) == 1 and not (pairs[0].is_directory or skipping):
        upload.file(remote, pairs[0].source, pairs[0].target, pace, counts)
        return
    batches = Batches(remote, pace, counts)
    for pair in pairs:
        present = _Present(_listing(remote, pair.target) if skipping else iter(()))
        for item in local.walk(pair.source, pair.target, counts.fault):
            if item.is_special:
                counts.left_out(paths.shown(item.source))
            elif stat.S_ISDIR(item.status.st_mode):
                if item.target != pair.target or not pair.merges:
                    batches.add(item)
            elif _is_same(item, present.at(item.target)):
                counts.skipped(item.size)
            else:
                batches.add(item)
    batches.finish()


def _listing(remote: Remote, path: bytes) -> Iterator[Entry]:
    if top := remote.find(path):
        yield top
        for page in remote.pages(path, recursive=True) if top.is_directory else ():
            yield from page


class _Present:
    """Walks the Drive's listing in step with the local tree, so that neither is held whole."""

    def __init__(self, listing: Iterator[Entry]) -> None:
        self._listing = listing
        self._next = next(listing, None)

    def at(self, path: bytes) -> Entry | None:
        while self._next and paths.parts(self._next.path) < paths.parts(path):
            self._next = next(self._listing, None)
        return self._next if self._next and self._next.path == path else None


def _is_same(item: Item, there: Entry | None) -> bool:
    if there is None:
        return False
    if item.link is not None:
        return (there.type, there.target) == (entry.SYMLINK, item.link)
    here = entry.FILE, item.size, item.status.st_mtime_ns, item.status.st_mode & 0o777
    return here == (there.type, there.size, there.mtime_ns, there.mode & 0o777)
