"""Copying local files and trees into a Drive."""

import stat
from collections.abc import Iterator, Sequence

from sandgate_cli import text
from sandgate_cli.drive.api import entry, paths
from sandgate_cli.drive.api.entry import Entry
from sandgate_cli.drive.api.remote import Remote
from sandgate_cli.drive.transfer import local, upload
from sandgate_cli.drive.transfer.batch import Batches
from sandgate_cli.drive.transfer.local import Item
from sandgate_cli.drive.transfer.pace import Pace
from sandgate_cli.drive.transfer.plan import Pair
from sandgate_cli.drive.transfer.tally import Tally

_COPIED = stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK


def push(remote: Remote, pairs: Sequence[Pair], tally: Tally, *, skipping: bool) -> None:
    tally.total_size = sum(
        item.size for pair in pairs for item in local.walk(pair.source, pair.target, lambda _: None)
    )
    pace = Pace()
    if len(pairs) == 1 and not (pairs[0].is_directory or skipping):
        upload.file(remote, pairs[0].source, pairs[0].target, pace, tally)
        return
    batches = Batches(remote, pace, tally)
    for pair in pairs:
        present = _Present(_listing(remote, pair.target) if skipping else iter(()))
        for item in local.walk(pair.source, pair.target, tally.fault):
            if stat.S_IFMT(item.status.st_mode) not in _COPIED:
                text.warn(f"{paths.shown(item.source)} is a socket, a FIFO or a device, and is left out")
            elif stat.S_ISDIR(item.status.st_mode):
                if item.target != pair.target or not pair.merges:
                    batches.add(item)
            elif _is_same(item, present.at(item.target)):
                tally.skipped(item.size)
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
