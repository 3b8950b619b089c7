"""Copying files and trees out of a Drive, a page of the listing at a time."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence

from sandgate_cli import text
from sandgate_cli.drive.api import entry, paths
from sandgate_cli.drive.api.entry import Entry
from sandgate_cli.drive.api.reading import Changed
from sandgate_cli.drive.api.remote import Remote
from sandgate_cli.drive.transfer import download, unpack
from sandgate_cli.drive.transfer.landing import Landing, Unwritable
from sandgate_cli.drive.transfer.plan import Pair
from sandgate_cli.drive.transfer.tally import Tally
from sandgate_cli.failure import Failure, Rejected

# Fewer are not worth what the server reads ahead for a tar.
_SHORTEST_RUN = 3


def pull(
    remote: Remote, pairs: Sequence[Pair], tops: Mapping[bytes, Entry], tally: Tally, *, skipping: bool
) -> None:
    if not any(pair.is_directory for pair in pairs):
        tally.total_size = sum(tops[pair.source].size for pair in pairs)
    for pair in pairs:
        root, name = (pair.target, b"") if pair.merges else os.path.split(pair.target)
        try:
            os.makedirs(root or b".", exist_ok=True)
            landing = Landing(root or b".")
        except OSError as error:
            raise Failure(f"cannot write in {paths.shown(root or b'.')}: {error.strerror}") from error
        with contextlib.closing(landing):
            _Tree(remote, tops[pair.source], landing, name, tally, skipping=skipping).copy()


@dataclasses.dataclass(frozen=True)
class _Wanted:
    found: Entry
    # The name before it in the listing, where a tar would start.
    after: bytes | None


class _Tree:
    def __init__(
        self, remote: Remote, top: Entry, landing: Landing, name: bytes, tally: Tally, *, skipping: bool
    ) -> None:
        self._remote, self._top, self._landing, self._name = remote, top, landing, name
        self._tally, self._skipping = tally, skipping
        # Directories whose mode and mtime wait until they are full.
        self._open: list[Entry] = []
        self._refused: bytes | None = None
        self._previous: bytes | None = None

    def copy(self) -> None:
        if self._name and self._place(self._top):
            self._fetch_one(self._top)
        if self._top.is_directory and self._refused is None:
            for page in filter(None, self._remote.pages(self._top.path, recursive=True)):
                for run in self._runs(page):
                    self._fetch_run(run)
                self._close_directories(but_above=page[-1].path)
        self._close_directories(but_above=None)

    def _runs(self, page: list[Entry]) -> Iterator[list[_Wanted]]:
        """Small files that a tar would bring with little else between them."""
        run: list[_Wanted] = []
        passed = 0
        for found in page:
            wanted = _Wanted(found, self._previous) if self._place(found) else None
            self._previous = paths.beneath(self._top.path, found.path)
            if wanted and found.size <= download.SMALL:
                run.append(wanted)
                continue
            passed += found.size if found.type == entry.FILE else 0
            if passed > download.SMALL:
                yield run
                run, passed = [], 0
            if wanted:
                yield [wanted]
        yield run

    def _place(self, found: Entry) -> bool:
        """Do all that needs no content. True if this does."""
        if self._refused and paths.beneath(self._refused, found.path):
            return False
        path = self._local(found)
        with self._going_on():
            if found.is_directory:
                self._refused = found.path
                self._landing.begin_directory(path)
                self._refused = None
                self._open.append(found)
            elif found.type not in (entry.FILE, entry.SYMLINK):
                text.warn(
                    f"{self._remote.shown(found.path)} is a socket, a FIFO or a device, and is left out"
                )
            elif self._skipping and self._landing.has(path, found):
                self._tally.skipped(found.size if found.type == entry.FILE else 0)
            elif found.type == entry.SYMLINK:
                self._landing.symlink(path, found)
                self._tally.copied(0)
            else:
                return True
        return False

    def _fetch_run(self, run: list[_Wanted]) -> None:
        while len(run) >= _SHORTEST_RUN:
            entries, done, missed = [each.found for each in run], 0, []
            try:
                for index, data in unpack.fetch(self._remote, self._top.path, run[0].after, entries):
                    missed += entries[done:index]
                    done = index + 1
                    self._remote.patience.advanced()
                    with self._going_on():
                        self._landing.small_file(self._local(entries[index]), entries[index], data)
                        self._tally.copied(len(data))
            except Failure as error:
                self._remote.patience.bear(error)
            if not done:
                # Alone it can come in ranges, or fail with a reason, which a tar that is cut off cannot give.
                missed, done = entries[:1], 1
            for found in missed:
                self._fetch_one(found)
            run = run[done:]
        for each in run:
            self._fetch_one(each.found)

    def _fetch_one(self, found: Entry) -> None:
        with self._going_on():
            try:
                download.file(self._remote, found, self._landing, self._local(found), self._tally)
            except Rejected as error:
                if error.code != 500:
                    raise
                # One damaged file must not keep the sound ones in.
                self._tally.fault(f"cannot read {self._remote.shown(found.path)}: {error}")

    def _close_directories(self, *, but_above: bytes | None) -> None:
        waiting, self._open = self._open, []
        for found in reversed(waiting):
            if but_above and (found.path == but_above or paths.beneath(found.path, but_above)):
                self._open.insert(0, found)
                continue
            with self._going_on():
                self._landing.end_directory(self._local(found), found)

    def _local(self, found: Entry) -> bytes:
        return b"/".join(filter(None, (self._name, paths.beneath(self._top.path, found.path))))

    @contextlib.contextmanager
    def _going_on(self) -> Iterator[None]:
        try:
            yield
        except (Changed, Unwritable) as error:
            self._tally.fault(str(error))
