"""Copying files and trees out of a Sandbox. This blocks.

The workload can write to a command's output, so nothing in it is believed: LocalWriter keeps to the target.
"""

import contextlib
import io
import sys
import tarfile
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Self

from sandgate import commands
from sandgate.client._commands.execution import Execution
from sandgate.client._commands.results import Kept
from sandgate.client._files import entry, paths
from sandgate.client._files.counts import Counts
from sandgate.client._files.entry import Entry
from sandgate.client._files.errors import FileError, Unwritable
from sandgate.client._files.local_writer import LocalWriter
from sandgate.client._files.plan import Pair
from sandgate.client._portal import Portal
from sandgate.client._sandbox_files import workspace
from sandgate.client._sandbox_files.workspace import Workspace
from sandgate.client.errors import Error

_PIECE = 1 << 18
_KEPT_COMPLAINTS = 1 << 16
# tarfile holds a long name in memory, however long its header says that it is.
_HEADER_BYTES = 1 << 20
_TYPES = {tarfile.REGTYPE: entry.FILE, tarfile.DIRTYPE: entry.DIRECTORY, tarfile.SYMTYPE: entry.SYMLINK}


class Stdout(io.RawIOBase):
    """A script's output as it comes. At its end, a failure of the script is raised."""

    def __init__(self, portal: Portal, execution: Execution, path: bytes) -> None:
        self._portal, self._execution, self._path = portal, execution, path
        self._events = execution.events()
        self._steps, self._stderr, self._held = portal.iterate(self._events), Kept(_KEPT_COMPLAINTS), b""
        self.allowance = sys.maxsize

    def __exit__(self, *_: object) -> None:
        self._portal.call(self._events.aclose())

    def read(self, size: int = -1) -> bytes:
        while not self._held:
            if (event := next(self._steps, None)) is None:
                return workspace.output(self._stderr.result(self._execution.status), self._path)
            if event.stream == "stderr":
                self._stderr.add(event)
            elif isinstance(event, commands.Cut):
                raise Error(
                    f"part of {paths.shown(self._path)} was dropped on its way; try again", reason="OutputCut"
                )
            else:
                self._held = event.data
        data, self._held = (self._held, b"") if size < 0 else (self._held[:size], self._held[size:])
        self.allowance -= len(data)
        if self.allowance < 0:
            raise tarfile.ReadError("a header is too long")
        return data

    def pieces(self) -> Iterator[bytes]:
        return iter(self.read, b"")


class _Strict(tarfile.TarInfo):
    """tarfile would take a damaged or missing header for the end of the archive."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":
                raise
            raise tarfile.ReadError(str(error)) from error


class Download:
    def __init__(self, source: Workspace, portal: Portal, counts: Counts) -> None:
        self._workspace, self._portal, self._counts = source, portal, counts

    def run(self, pairs: Sequence[Pair], tops: Mapping[bytes, Entry]) -> None:
        if not any(pair.is_directory for pair in pairs):
            self._counts.total_size = sum(tops[pair.source].size for pair in pairs)
        for pair in pairs:
            root, name = pair.local_root()
            with contextlib.closing(LocalWriter(root)) as writer:
                if pair.is_directory:
                    self._tree(tops[pair.source], writer, name)
                else:
                    self._alone(tops[pair.source], writer, name)

    def _tree(self, top: Entry, writer: LocalWriter, name: bytes) -> None:
        directories: list[tuple[bytes, Entry]] = []
        linked: list[tuple[bytes, Entry]] = []
        if name:
            writer.begin_directory(name)
            directories.append((name, top))
        with (
            self._going_on(top.path),
            Stdout(self._portal, self._workspace.execution("pack", top.path), top.path) as tar,
        ):
            for member, inside, content in _members(tar):
                found, path = (
                    _entry(member, paths.join(top.path, inside)),
                    b"/".join(filter(None, (name, inside))),
                )
                try:
                    if member.islnk():
                        linked.append((path, found))
                    elif found.is_directory:
                        writer.begin_directory(path)
                        directories.append((path, found))
                    elif found.type == entry.SYMLINK:
                        writer.symlink(path, found)
                        self._counts.copied(0)
                    elif found.type == entry.FILE:
                        self._file(writer, path, found, content)
                    else:
                        self._counts.left_out(self._workspace.shown(found.path))
                except Unwritable as error:
                    self._counts.fault(error)
        # The tar has the content of a file with several names only once.
        for path, found in linked:
            self._alone(found, writer, path)
        for path, found in reversed(directories):
            with self._going_on(found.path):
                writer.end_directory(path, found)

    def _alone(self, found: Entry, writer: LocalWriter, path: bytes) -> None:
        with self._going_on(found.path), open_file(self._workspace, self._portal, found.path) as content:
            self._file(writer, path, found, content.pieces())

    def _file(self, writer: LocalWriter, path: bytes, found: Entry, content: Iterator[bytes]) -> None:
        def counted() -> Iterator[bytes]:
            for piece in content:
                self._counts.partial += len(piece)
                yield piece

        writer.file(path, found, counted())
        self._counts.copied(self._counts.partial)

    @contextlib.contextmanager
    def _going_on(self, path: bytes) -> Iterator[None]:
        try:
            yield
        except Unwritable as error:
            self._counts.fault(error)
        except FileError as error:
            if error.path != path:
                raise  # the local disk is full
            said = f"cannot read all of {self._workspace.shown(path)}: {error}"
            self._counts.fault(FileError(said, error.number, path, error.denials))
        except (tarfile.TarError, ArithmeticError, IndexError, RecursionError, ValueError) as error:
            said = f"{self._workspace.shown(path)} was garbled on its way out ({error}); try again"
            raise Error(said, reason="BadAnswer") from error


def open_file(source: Workspace, portal: Portal, path: bytes) -> Stdout:
    return Stdout(portal, source.execution("read", path, "0", ""), path)


def _members(tar: Stdout) -> Iterator[tuple[tarfile.TarInfo, bytes, Iterator[bytes]]]:
    """Each with its clean path, and its content."""
    tar.allowance = _HEADER_BYTES
    with tarfile.open(fileobj=tar, mode="r|", encoding="utf-8", bufsize=_PIECE, tarinfo=_Strict) as archive:
        while member := archive.next():
            vars(archive)["members"].clear()  # or it would keep them all
            if member.issparse() or member.size < 0:
                raise tarfile.ReadError("an entry is not one that tar writes")
            tar.allowance = member.size + _HEADER_BYTES
            file = archive.extractfile(member) if member.isreg() else None
            content = _content(file)
            if member.name != ".":
                inside = paths.beneath(b".", member.name.encode(errors="surrogateescape"))
                if inside is None:
                    raise tarfile.ReadError("a name leads out of the directory")
                yield member, inside, content
            for _ in content:
                pass
            tar.allowance = _HEADER_BYTES
    # Reading on learns how the command ended.
    if any(piece.strip(b"\0") for piece in tar.pieces()):
        raise tarfile.ReadError("there is more after its end")


def _content(file: IO[bytes] | None) -> Iterator[bytes]:
    while file and (piece := file.read(_PIECE)):
        yield piece


def _entry(member: tarfile.TarInfo, path: bytes) -> Entry:
    kind = entry.FILE if member.islnk() else _TYPES.get(member.type, "other")
    target = member.linkname.encode(errors="surrogateescape")
    return Entry(path, kind, member.size, member.mode, int(member.mtime) * 10**9, target)
