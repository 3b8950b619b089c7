"""Faults of files. Inside the client they are Errors, so that no OSError of the network passes for one."""

import contextlib
import errno
from collections.abc import Iterator, Sequence

from sandgate import commands
from sandgate.client._files import paths
from sandgate.client._text import to_str
from sandgate.client.errors import Error


class FileError(Error):
    def __init__(
        self, message: str, number: int, path: bytes, denials: Sequence[commands.Denial] = ()
    ) -> None:
        super().__init__(message, reason=errno.errorcode.get(number))
        self.number, self.path, self.denials = number, path, tuple(denials)


class Unreadable(FileError):
    """A local file."""

    def __init__(self, path: bytes, error: OSError) -> None:
        super().__init__(f"cannot read {paths.shown(path)}: {error.strerror}", error.errno or errno.EIO, path)


class Unwritable(FileError):
    """Only this one local name."""


class Changed(Error):
    """The file is no longer the one that the copy began with."""

    reason = "FileChanged"


@contextlib.contextmanager
def as_builtin() -> Iterator[None]:
    """For the edge of the public methods."""
    try:
        yield
    except FileError as error:
        # OSError picks the subclass by the number, and has none for a read-only mount.
        kind = PermissionError if error.number == errno.EROFS else OSError
        builtin = kind(error.number, str(error), to_str(error.path))
        vars(builtin).update(denials=error.denials, __notes__=getattr(error, "__notes__", []))
        raise builtin from None
