"""Where each source goes, by the rules of `cp -R`."""

import dataclasses
from collections.abc import Sequence

from sandgate_cli.drive.api import paths
from sandgate_cli.failure import Failure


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


def pairs(sources: Sequence[Source], target: Target, *, exactly: bool) -> list[Pair]:
    """`exactly` makes the one source the target, even if that is a directory already."""
    if target.exists and not target.is_directory:
        if target.slashed or len(sources) > 1 or sources[0].is_directory:
            raise Failure(f"{target.shown} is not a directory; remove it, or choose another target")
    elif not target.exists and len(sources) > 1 and not target.slashed:
        raise Failure(f"{target.shown} does not exist; end it in / to make it a directory for these")
    if exactly and not sources[0].is_directory and (target.is_directory or target.slashed):
        raise Failure(f"{target.shown} is a directory; leave out -T to copy into it")
    # As with cp, `dir new/` makes `new` the copy. For a file the slash can only mean a new directory.
    fresh_directory = target.slashed and (len(sources) > 1 or not sources[0].is_directory)
    into = not exactly and (target.is_directory or fresh_directory)
    named = [each.name for each in sources if each.name]
    if len(set(named)) < len(named):
        raise Failure("two of the sources have the same name; copy them one at a time")
    return [
        Pair(each.path, paths.join(target.path, each.name), each.is_directory, merges=False)
        if into and each.name
        else Pair(each.path, target.path, each.is_directory, merges=target.is_directory)
        for each in sources
    ]
