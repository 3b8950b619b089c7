"""The Drive's operations for callers that have no loop to keep running, and can simply wait."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from sandgate_agent.drive import api
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.ops import reports

P = ParamSpec("P")
T = TypeVar("T")


def call(operation: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T:
    """Run one operation to its end, as in `call(drive.lookup, parent, name)`. Works for `fsync` too."""
    while True:
        try:
            result = operation(*args, **kwargs)
        except errors.WouldBlock as blocked:
            blocked.wait()
            continue
        if isinstance(result, errors.WouldBlock):
            result.wait()
        return result


class Blocking:
    """A Drive whose every method waits instead of raising `WouldBlock`."""

    def __init__(self, drive: api.Drive) -> None:
        self.drive = drive

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return functools.partial(call, getattr(self.drive, name))

    def read(self, ino: int, offset: int, size: int) -> bytes:
        """Unlike `Drive.read`, this has no limit on `size`."""
        pieces = []
        while piece := call(self.drive.read, ino, offset, size):
            pieces.append(piece)
            offset, size = offset + len(piece), size - len(piece)
        return b"".join(pieces)

    def entries(self, ino: int) -> Iterator[reports.DirEntry]:
        """Every entry of a directory."""
        offset = 0
        while batch := call(self.drive.listdir, ino, offset):
            yield from batch
            offset = batch[-1].offset
