"""A position in a tree that someone else controls. It follows no symlink, at any depth."""

import contextlib
import errno
import os
from collections.abc import Iterator

_DIRECTORY = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW

Identity = tuple[int, int]


def identity(info: os.stat_result) -> Identity:
    return info.st_dev, info.st_ino


def path_of(fd: int) -> bytes:
    """For calls that refuse an `O_PATH` descriptor. It leads to that very inode, even if it is a symlink."""
    return b"/proc/self/fd/%d" % fd


@contextlib.contextmanager
def open_path(directory: int, name: bytes) -> Iterator[int]:
    """An `O_PATH` descriptor of whatever has that name. The file itself is not opened."""
    fd = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=directory)
    try:
        yield fd
    finally:
        os.close(fd)


class Cursor:
    """An open directory, and the names that led to it from the root.

    It can go down into a directory that does not exist, and is then not `present` until it comes back up.
    """

    def __init__(self, root: int) -> None:
        # A caller that has given up waiting may close `root`, and its number may then lead anywhere.
        self._root = os.dup(root)
        try:
            self._fd = os.dup(self._root)
        except OSError:
            os.close(self._root)
            raise
        self.names: list[bytes] = []
        self._above: list[Identity] = []  # of the parent of each name that was there

    def close(self) -> None:
        os.close(self._root)
        os.close(self._fd)

    @property
    def present(self) -> bool:
        return len(self._above) == len(self.names)

    @property
    def fd(self) -> int:
        if not self.present:
            raise FileNotFoundError(errno.ENOENT, "its directory has been moved or deleted")
        return self._fd

    def listing(self) -> list[bytes]:
        return os.listdir(path_of(self.fd))

    def down(self, name: bytes) -> None:
        if self.present:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError):
                here = identity(os.fstat(self._fd))
                self._move(os.open(name, _DIRECTORY, dir_fd=self._fd))
                self._above.append(here)
        self.names.append(name)

    def up(self) -> None:
        was_present = self.present
        self.names.pop()
        if not was_present:
            return
        expected = self._above.pop()
        with contextlib.suppress(FileNotFoundError):
            self._move(os.open(b"..", _DIRECTORY, dir_fd=self._fd))
            if identity(os.fstat(self._fd)) == expected:
                return
        # The directory was moved while we were in it, so going on up could pass the root.
        self.go(self.names)

    def go(self, names: list[bytes]) -> None:
        self._move(os.dup(self._root))
        self.names, self._above = [], []
        for name in names:
            self.down(name)

    def _move(self, fd: int) -> None:
        os.close(self._fd)
        self._fd = fd
