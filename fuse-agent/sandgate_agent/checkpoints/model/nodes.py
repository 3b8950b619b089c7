"""An overlay's changes, in memory: a tree in which the names of one file share a node."""

import dataclasses
import stat
from typing import NamedTuple

WHITEOUT = stat.S_IFCHR  # the whole mode of a name that was deleted
TYPES = frozenset({stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO})


class Chunk(NamedTuple):
    """One stored chunk of a file."""

    number: int  # of the chunk in its file
    ref: bytes
    length: int


@dataclasses.dataclass(slots=True, eq=False, repr=False)
class Node:
    """A file, directory, symlink, FIFO or whiteout."""

    mode: int
    uid: int = 0
    gid: int = 0
    mtime_ns: int = 0
    size: int = 0  # of a regular file
    target: bytes = b""
    opaque: bool = False  # a directory that hides whatever the image has there
    ino: int = 0  # in the commit, if it was decoded from one
    xattrs: dict[bytes, bytes] = dataclasses.field(default_factory=dict)
    chunks: list[Chunk] = dataclasses.field(default_factory=list)
    children: dict[bytes, "Node"] = dataclasses.field(default_factory=dict)


def show(names: list[bytes]) -> str:
    """A path for a message."""
    path = repr(b"/" + b"/".join(names))[2:-1]
    return path if len(path) <= 300 else f"{path[:150]}...{path[-150:]}"
