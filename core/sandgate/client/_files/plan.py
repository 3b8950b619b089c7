"""Where each source goes, by the rules of `cp -R`."""

import dataclasses
import errno
import os
from collections.abc import Sequence

from sandgate.client._files import paths
from sandgate.client._files.errors import FileError
from sandgate.client.errors import InvalidArgument


@dataclasses.dataclass(frozen=True)
class Source:
    path: bytes
    is_directory: bool
    # None stands for what is in it, as with `dir/.`.
    name: bytes | None


@dataclasses.dataclass(frozen=True)
class Target:
    path: bytes
    shown: str
    slashed: bool
    exists: bool
    is_directory: bool


@dataclasses.dataclass(frozen=True)
class Pair:
    source: bytes
    target: bytes
    is_directory: bool
    # The target is the user's own directory, whose mode and mtime are left alone.
    merges: bool

    def local_root(self) -> tuple[bytes, bytes]:
        """For a download: the directory that it must stay in, and its name there, if it has one."""
        root, name = (self.target, b"") if self.merges else os.path.split(self.target)
        return root or b".", name


def pairs(sources: Sequence[Source], target: Target, *, exactly: bool | None) -> list[Pair]:
    """`exactly` makes the one source the target, even if that is a directory already.

    None does so for a tree and not for a file, so that a second call updates the first one's copy.
    """
    exactly = sources[0].is_directory if exactly is None else exactly
    if target.exists and not target.is_directory:
        if target.slashed or len(sources) > 1 or sources[0].is_directory:
            raise FileError(
                f"{target.shown} is not a directory; remove it, or choose another target",
                errno.ENOTDIR,
                target.path,
            )
    elif not target.exists and len(sources) > 1 and not target.slashed:
        raise FileError(
            f"{target.shown} does not exist; end it in / to make it a directory for these",
            errno.ENOENT,
            target.path,
        )
    if exactly and not sources[0].is_directory and (target.is_directory or target.slashed):
        raise FileError(
            f"{target.shown} is a directory; leave out -T to copy into it", errno.EISDIR, target.path
        )
    # As with cp, `dir new/` makes `new` the copy. For a file the slash can only mean a new directory.
    fresh_directory = target.slashed and (len(sources) > 1 or not sources[0].is_directory)
    into = not exactly and (target.is_directory or fresh_directory)
    named = [each.name for each in sources if each.name]
    if len(set(named)) < len(named):
        raise InvalidArgument("two of the sources have the same name; copy them one at a time")
    return [
        Pair(each.path, paths.join(target.path, each.name), each.is_directory, merges=False)
        if into and each.name
        else Pair(each.path, target.path, each.is_directory, merges=target.is_directory)
        for each in sources
    ]
