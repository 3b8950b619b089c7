"""Reading the local side of an upload."""

import contextlib
import dataclasses
import os
import stat
from collections.abc import Callable, Iterator
from typing import BinaryIO

from sandgate.client._files import paths
from sandgate.client._files.errors import Changed, Unreadable
from sandgate.client.errors import Error


@dataclasses.dataclass(frozen=True)
class Item:
    source: bytes
    target: bytes
    status: os.stat_result
    link: bytes | None = None

    @property
    def size(self) -> int:
        return self.status.st_size if stat.S_ISREG(self.status.st_mode) else 0

    @property
    def is_special(self) -> bool:
        return stat.S_IFMT(self.status.st_mode) not in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)


def walk(source: bytes, target: bytes, on_fault: Callable[[Error], None]) -> Iterator[Item]:
    """In the order of a listing, but a directory comes after what is in it, which would change its mtime.

    As with `cp -H`, only `source` itself is followed if it is a symlink.
    """
    stack: list[Item | tuple[bytes, bytes]] = [(source, target)]
    while stack:
        if isinstance(step := stack.pop(), Item):
            yield step
            continue
        here, there = step
        try:
            status = os.stat(here, follow_symlinks=here == source)
            link = os.readlink(here) if stat.S_ISLNK(status.st_mode) else None
            names = sorted(os.listdir(here), reverse=True) if stat.S_ISDIR(status.st_mode) else []
        except OSError as error:
            on_fault(Unreadable(here, error))
            continue
        stack.append(Item(here, there, status, link))
        stack += [(os.path.join(here, name), paths.join(there, name)) for name in names]


class Version:
    """An open file, which gives no bytes once it has changed."""

    def __init__(self, path: bytes) -> None:
        self._path = path
        try:
            self._file: BinaryIO = open(path, "rb", opener=_without_waiting)  # noqa: SIM115
        except OSError as error:
            raise Unreadable(path, error) from error
        self.status = os.fstat(self._file.fileno())

    def close(self) -> None:
        self._file.close()

    def read(self, offset: int, most: int) -> tuple[bytes, bool]:
        """The bytes, and whether they are the last."""
        wanted = min(most, self.status.st_size - offset)
        try:
            self._file.seek(offset)
            data = self._file.read(wanted)
            now = os.fstat(self._file.fileno())
        except OSError as error:
            raise Unreadable(self._path, error) from error
        if len(data) != wanted or identity(now) != identity(self.status):
            raise changed(self._path)
        return data, offset + wanted == self.status.st_size


def content(item: Item) -> bytes:
    """Of a small file, if it is still as the walk found it."""
    with contextlib.closing(Version(item.source)) as version:
        if identity(version.status) != identity(item.status):
            raise changed(item.source)
        return version.read(0, item.size)[0]


def mode(status: os.stat_result) -> int:
    """Without the setuid and setgid that the file API refuses."""
    return status.st_mode & (0o3777 if stat.S_ISDIR(status.st_mode) else 0o1777)


def identity(status: os.stat_result) -> tuple[int, ...]:
    """A program can put the mtime back after a write, but not the ctime."""
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def changed(path: bytes) -> Changed:
    return Changed(f"{paths.shown(path)} changed while it was read; try again when nothing writes it")


def _without_waiting(path: str, flags: int) -> int:
    """It may have been replaced by a FIFO."""
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))
