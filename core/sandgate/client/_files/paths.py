"""Paths at the far end, and how they are shown."""

import dataclasses

from sandgate.client._text import plain
from sandgate.client.errors import InvalidArgument

ROOT = b"/"


@dataclasses.dataclass(frozen=True)
class Place:
    """A path as a caller wrote it."""

    path: bytes
    # It ended in a slash, so it has to be a directory.
    slashed: bool
    # The root, or it ended in `/.`: as a source it stands for what is in it.
    contents: bool


def in_drive(given: bytes) -> Place:
    """It starts at the root, with or without a slash."""
    names = _names(given)
    if b".." in names:
        raise InvalidArgument(f"{shown(given)} has a '..'; write the path from the Drive's root")
    return _place(b"/" + b"/".join(names), given)


def in_sandbox(given: bytes) -> Place:
    """A relative one starts with `./`, so that no program takes it for an option or for standard input."""
    if not given:
        raise InvalidArgument("the path is empty; write . for the working directory")
    names = _names(given)
    return _place(b"/" + b"/".join(names) if given.startswith(b"/") else b"/".join([b".", *names]), given)


def _names(given: bytes) -> list[bytes]:
    if b"\0" in given:
        raise InvalidArgument(f"{shown(given)} holds a NUL byte; remove it")
    return [each for each in given.split(b"/") if each not in (b"", b".")]


def _place(path: bytes, given: bytes) -> Place:
    last = name(given)
    return Place(path, last in (b"", b"."), last == b"." or name(path) in (b"", b".", b".."))


def parts(path: bytes) -> list[bytes]:
    """They sort in the order of a recursive listing."""
    return path[1:].split(b"/") if path != ROOT else []


def join(directory: bytes, name: bytes) -> bytes:
    return directory.rstrip(b"/") + b"/" + name


def name(path: bytes) -> bytes:
    return path.rpartition(b"/")[2]


def parent(path: bytes) -> bytes:
    return path.rpartition(b"/")[0] or (ROOT if path.startswith(ROOT) else b".")


def beneath(directory: bytes, path: bytes) -> bytes | None:
    """The way down to `path`, if it is clean and leads nowhere else."""
    prefix = join(directory, b"")
    rest = path.removeprefix(prefix)
    clean = b"\0" not in rest and not {b"", b".", b".."} & set(rest.split(b"/"))
    return rest if path.startswith(prefix) and clean else None


def shown(path: bytes) -> str:
    return plain(path.decode(errors="backslashreplace"))
