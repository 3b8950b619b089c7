"""Reading, moving and removing, so that a lost answer or a change meanwhile does no harm."""

import contextlib
import errno
import sys
from collections.abc import Iterator

from sandgate.client._drive_files import ATTEMPTS
from sandgate.client._drive_files.reading import Reading
from sandgate.client._drive_files.remote import Remote
from sandgate.client._files import paths
from sandgate.client._files.entry import Entry
from sandgate.client._files.errors import Changed, FileError
from sandgate.client._text import Json
from sandgate.client.errors import ApiError, Error, NotFound

_NUMBERS = {400: errno.EINVAL, 403: errno.EACCES, 404: errno.ENOENT, 409: errno.EBUSY, 507: errno.EDQUOT}
# The file API has one code for several of these. Its message has the name, and then these words.
_PHRASES = {
    ", and not a directory": errno.ENOTDIR,
    " is no directory;": errno.ENOTDIR,
    " is a directory;": errno.EISDIR,
    "; remove it first": errno.EEXIST,
    " exists;": errno.EEXIST,
    " is not empty;": errno.ENOTEMPTY,
    " is a symlink": errno.ELOOP,
}


@contextlib.contextmanager
def file_errors(remote: Remote, path: bytes) -> Iterator[None]:
    """Turns the file API's refusals into FileErrors."""
    try:
        yield
    except ApiError as error:
        if error.code == 404:
            remote.get(paths.ROOT)  # it may be the Drive that is missing
        raise as_file_error(error, path) from None


def as_file_error(error: ApiError, path: bytes) -> Error:
    if error.code not in _NUMBERS:
        return error
    said, number = str(error), _NUMBERS[error.code]
    if error.code in (400, 409):
        after_name = said[max(said.rfind("' "), said.rfind('" '), 0) :]
        number = next((each for phrase, each in _PHRASES.items() if phrase in after_name), number)
    return FileError(said, number, path)


def read(remote: Remote, path: bytes, *, offset: int, limit: int | None) -> bytes:
    end, data = sys.maxsize if limit is None else offset + limit, bytearray()
    for _ in range(ATTEMPTS - 1):
        with contextlib.suppress(Changed):
            Reading(remote, path, offset=offset, end=end).into(data.extend)
            return bytes(data)
        data.clear()
    Reading(remote, path, offset=offset, end=end).into(data.extend)
    return bytes(data)


def move(remote: Remote, source: Entry, to: bytes, *, overwrite: bool) -> Json:
    if not overwrite and (there := remote.find(to)):
        is_directory = source.is_directory or there.is_directory
        remedy = "remove it first" if is_directory else "add `overwrite=True` to replace it"
        raise FileError(f"{remote.shown(to)} exists; {remedy}", errno.EEXIST, to)
    remote.retry.reset()
    while True:
        try:
            return remote.once("POST", "move", source.path, to=to, overwrite=overwrite or None)
        except Error as error:
            remote.wait(error)
        # It may be only the answer that was lost.
        if remote.find(source.path) is None:
            return remote.get(to).document


def removable(remote: Remote, place: paths.Place, *, recursive: bool, missing_ok: bool) -> Entry | None:
    path, shown = place.path, remote.shown(place.path)
    if (found := remote.find(path) if missing_ok else remote.get(path)) is None:
        return None
    if place.slashed and not found.is_directory:
        raise FileError(f"{shown} is not a directory; leave out the slash to remove it", errno.ENOTDIR, path)
    if found.is_directory and not recursive and next(remote.pages(path, recursive=False)):
        said = f"{shown} is not empty; add `recursive=True` to remove all that is in it"
        raise FileError(said, errno.ENOTEMPTY, path)
    return found


def remove(remote: Remote, found: Entry, *, recursive: bool) -> None:
    # It was there a moment ago, so an attempt whose answer was lost may have removed it.
    with contextlib.suppress(NotFound):
        remote.call("DELETE", "files", found.path, recursive=recursive or None)
