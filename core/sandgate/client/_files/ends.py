"""Looking at the two ends of a copy."""

import errno
import os
import stat

from sandgate.client._files import entry, paths
from sandgate.client._files.entry import Entry
from sandgate.client._files.errors import FileError, Unreadable
from sandgate.client._files.plan import Source, Target
from sandgate.client._text import Text
from sandgate.client.errors import Error, InvalidArgument


def local_source(given: Text) -> Source:
    path = _local(given)
    try:
        mode = os.stat(path).st_mode
    except OSError as error:
        raise Unreadable(path, error) from error
    if not (stat.S_ISDIR(mode) or stat.S_ISREG(mode)):
        said = f"{paths.shown(path)} is not a file or a directory; pipe it in, with - as the source"
        raise FileError(said, errno.EINVAL, path)
    name = os.path.basename(path.rstrip(b"/" + os.fsencode(os.sep)))
    return Source(path, stat.S_ISDIR(mode), None if name in (b"", b".", b"..") else name)


def local_target(given: Text) -> Target:
    if os.open not in os.supports_dir_fd:
        raise Error(
            "this system cannot keep a download inside its target; read single files, or use WSL",
            reason="Unsupported",
        )
    written = _local(given)
    written = written.removesuffix(b".") if written.endswith(b"/.") else written
    path, shown = written.rstrip(b"/") or b"/", paths.shown(written)
    is_directory = os.path.isdir(path)
    if os.path.islink(path) and not is_directory:
        # It may be /dev/stdout.
        raise FileError(
            f"{shown} is a symlink; name what it points to, or - for standard output", errno.ELOOP, path
        )
    return Target(path, shown, written.endswith(b"/"), os.path.exists(path), is_directory)


def remote_source(place: paths.Place, found: Entry, shown: str) -> Source:
    if place.slashed and not found.is_directory:
        kind = "a symlink, which is never followed" if found.type == entry.SYMLINK else "not a directory"
        raise FileError(f"{shown} is {kind}; leave out the slash", errno.ENOTDIR, place.path)
    return Source(place.path, found.is_directory, None if place.contents else paths.name(place.path))


def remote_target(place: paths.Place, found: Entry | None, shown: str) -> Target:
    return Target(place.path, shown, place.slashed, found is not None, bool(found and found.is_directory))


def _local(given: Text) -> bytes:
    # An empty one would otherwise end up as the root.
    if not (path := os.fsencode(given)) or b"\0" in path:
        raise InvalidArgument(f"{given!r} is not a local path; write . for the working directory")
    return path
