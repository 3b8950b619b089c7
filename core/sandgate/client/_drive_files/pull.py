"""Copying files and trees out of a Drive, a page of the listing at a time."""

import contextlib
import dataclasses
import errno
from collections.abc import Iterator, Mapping, Sequence

from sandgate.client._drive_files import download, unpack
from sandgate.client._drive_files.remote import Remote
from sandgate.client._files import entry, paths
from sandgate.client._files.counts import Counts
from sandgate.client._files.entry import Entry
from sandgate.client._files.errors import Changed, FileError, Unwritable
from sandgate.client._files.local_writer import LocalWriter
from sandgate.client._files.plan import Pair
from sandgate.client.errors import ApiError, Error

# Fewer are not worth what the server reads ahead for a tar.
_SHORTEST_RUN = 3


def pull(
    remote: Remote, pairs: Sequence[Pair], tops: Mapping[bytes, Entry], counts: Counts, *, skipping: bool
) -> None:
    if not any(pair.is_directory for pair in pairs):
        counts.total_size = sum(tops[pair.source].size for pair in pairs)
    for pair in pairs:
        root, name = pair.local_root()
        with contextlib.closing(LocalWriter(root)) as writer:
            _Tree(remote, tops[pair.source], writer, name, counts, skipping=skipping).copy()


@dataclasses.dataclass(frozen=True)
class _Wanted:
    found: Entry
    # The name before it in the listing, where a tar would start.
    after: bytes | None


class _Tree:
    def __init__(
        self, remote: Remote, top: Entry, writer: LocalWriter, name: bytes, counts: Counts, *, skipping: bool
    ) -> None:
        self._remote, self._top, self._writer, self._name = remote, top, writer, name
        self._counts, self._skipping = counts, skipping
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
                self._writer.begin_directory(path)
                self._refused = None
                self._open.append(found)
            elif found.type not in (entry.FILE, entry.SYMLINK):
                self._counts.left_out(self._remote.shown(found.path))
            elif self._skipping and self._writer.has(path, found):
                self._counts.skipped(found.size if found.type == entry.FILE else 0)
            elif found.type == entry.SYMLINK:
                self._writer.symlink(path, found)
                self._counts.copied(0)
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
                    self._remote.retry.reset()
                    with self._going_on():
                        self._writer.small_file(self._local(entries[index]), entries[index], data)
                        self._counts.copied(len(data))
            except Error as error:
                self._remote.wait(error)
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
                download.file(self._remote, found, self._writer, self._local(found), self._counts)
            except ApiError as error:
                if error.code != 500:
                    raise
                # One damaged file must not keep the sound ones in.
                self._counts.fault(
                    FileError(f"cannot read {self._remote.shown(found.path)}: {error}", errno.EIO, found.path)
                )

    def _close_directories(self, *, but_above: bytes | None) -> None:
        waiting, self._open = self._open, []
        for found in reversed(waiting):
            if but_above and (found.path == but_above or paths.beneath(found.path, but_above)):
                self._open.insert(0, found)
                continue
            with self._going_on():
                self._writer.end_directory(self._local(found), found)

    def _local(self, found: Entry) -> bytes:
        return b"/".join(filter(None, (self._name, paths.beneath(self._top.path, found.path))))

    @contextlib.contextmanager
    def _going_on(self) -> Iterator[None]:
        try:
            yield
        except (Changed, Unwritable) as error:
            self._counts.fault(error)
