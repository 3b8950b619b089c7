"""What one checkpoint leaves for the next, so that it reads and encodes only what has changed.

A run has only the hashes of a file's chunks, so it stays true whatever becomes of earlier checkpoints: if
one of the chunks is not in the store, the file is read. A new container's files have later change times, and
so match no stamp.
"""

import os
import struct
from collections.abc import Mapping
from typing import NamedTuple

from sandgate_agent.checkpoints.model import layouts, packed
from sandgate_agent.system import id_maps

PART_BYTES = 24 << 20
# File times come from a clock that lags by up to a tick, and move a moment before the content does.
SETTLING_NS = 100_000_000

_SECOND = 10**9
_FOLDER_WEIGHT, _COPY_WEIGHT = 200, 250
_STAMP = struct.Struct("QQQQQ")


class Files(NamedTuple):
    """The leaves that a pass over an overlay found."""

    runs: Mapping[bytes, tuple[packed.Run, ...]]  # by their directory's identity, which a rename keeps
    ids: id_maps.IdMaps | None  # that their owners were converted by


NO_FILES = Files({}, None)


class Memory(NamedTuple):
    """What is known of one part. All but `files` holds only while the commit at `root` is the sound base."""

    root: bytes = b""
    files: Files = NO_FILES
    layout: layouts.Layout | None = None
    copies: Mapping[bytes, bytes] = {}  # of a private Drive's leaf pages


class StatCache:
    """What one pod's checkpoints know about its files. Losing it only costs time."""

    def __init__(self) -> None:
        self.memories: dict[str, Memory] = {}  # by part
        self.parts: dict[str, frozenset[str]] = {}  # of the checkpoint last taken or restored, by its id

    def remember(self, part: str, memory: Memory) -> None:
        self.memories[part] = _within(memory, PART_BYTES)


def stamp_of(info: os.stat_result) -> bytes:
    # Every change of content or attributes moves ctime, which a user cannot set.
    return _STAMP.pack(info.st_dev, info.st_ino, info.st_size, info.st_nlink, info.st_ctime_ns % 2**64)


def has_settled(ctime_ns: int, *, now: int) -> bool:
    """Whether a change after `now` is sure to give another ctime. Some disks keep only whole seconds."""
    return ctime_ns + SETTLING_NS + (0 if ctime_ns % _SECOND else _SECOND) < now


def _within(memory: Memory, limit: int) -> Memory:
    """If not all fits, the layout goes, and then the runs with the least content."""
    if len(memory.copies) * _COPY_WEIGHT > limit:
        return Memory()
    folders = memory.files.runs
    runs = [run for each in folders.values() for run in each]
    weight = _FOLDER_WEIGHT * len(folders) + sum(run.weight for run in runs)
    if weight + (memory.layout.weight if memory.layout else 0) <= limit:
        return memory
    kept = set()
    for run in sorted(runs, key=lambda run: run.used_bytes, reverse=True):
        if (cost := run.weight + _FOLDER_WEIGHT) <= limit:
            kept.add(run)
            limit -= cost
    fewer = {key: some for key, each in folders.items() if (some := tuple(filter(kept.__contains__, each)))}
    return Memory(memory.root, Files(fewer, memory.files.ids))
