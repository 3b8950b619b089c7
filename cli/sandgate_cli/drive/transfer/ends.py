"""Looking at the two ends of a copy."""

import os
import stat

from sandgate_cli import text
from sandgate_cli.drive.api import entry, paths
from sandgate_cli.drive.api.entry import Entry
from sandgate_cli.drive.api.remote import Remote
from sandgate_cli.drive.location import Location
from sandgate_cli.drive.transfer.local import Unreadable
from sandgate_cli.drive.transfer.plan import Source, Target
from sandgate_cli.failure import Failure


def local_source(argument: str) -> Source:
    path = os.fsencode(argument)
    try:
        mode = os.stat(path).st_mode
    except OSError as error:
        raise Unreadable(path, error) from error
    if not (stat.S_ISDIR(mode) or stat.S_ISREG(mode)):
        raise Failure(f"{paths.shown(path)} is not a file or a directory; pipe it in, with - as the source")
    name = os.path.basename(path.rstrip(b"/" + os.fsencode(os.sep)))
    return Source(path, stat.S_ISDIR(mode), None if name in (b"", b".", b"..") else name)


def local_target(argument: str) -> Target:
    if os.open not in os.supports_dir_fd:
        raise Failure("this system cannot keep a download inside its target; use `drive cat`, or WSL")
    argument = argument.removesuffix(".") if argument.endswith("/.") else argument
    path, shown = os.fsencode(argument).rstrip(b"/") or b"/", text.plain(argument)
    is_directory = os.path.isdir(path)
    if os.path.islink(path) and not is_directory:
        # It may be /dev/stdout.
        raise Failure(f"{shown} is a symlink; name what it points to, or - for standard output")
    return Target(path, shown, argument.endswith("/"), os.path.exists(path), is_directory)


def remote_source(remote: Remote, place: Location, found: Entry) -> Source:
    if place.slashed and not found.is_directory:
        kind = "a symlink, which is never followed" if found.type == entry.SYMLINK else "not a directory"
        raise Failure(f"{remote.shown(place.path)} is {kind}; leave out the slash")
    return Source(place.path, found.is_directory, None if place.contents else paths.name(place.path))


def remote_target(remote: Remote, place: Location) -> Target:
    found = remote.find(place.path)
    shown = remote.shown(place.path)
    return Target(place.path, shown, place.slashed, found is not None, bool(found and found.is_directory))
