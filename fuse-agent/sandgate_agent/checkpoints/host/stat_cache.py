"""Knowing a file's content from its `stat`, without reading it.

An entry has only the hashes of a file's chunks, so it stays true whatever becomes of earlier checkpoints: if
one of the chunks is not in the store, the file is read. A new container's files have later change times, and
so match no entry.
"""

import os
import struct
from collections.abc import Mapping

import msgspec

from sandgate_agent.checkpoints.model import nodes
from sandgate_agent.drive.format import packs

PART_BYTES = 16 << 20
# File times come from a clock that lags by up to a tick, and move a moment before the content does.
SETTLING_NS = 100_000_000

Files = dict[bytes, bytes]  # by `stamp`, what `describe` gave

_SECOND = 10**9
_ENTRY_OVERHEAD = 200
_STAMP = struct.Struct("QQQQ")
_decode = msgspec.msgpack.Decoder(tuple[dict[bytes, bytes], list[tuple[int, bytes, int]]]).decode


class StatCache:
    """What one pod's checkpoints know about its files. Losing it only costs time."""

    def __init__(self) -> None:
        self.files: dict[str, Files] = {}  # by part
        self.parts: dict[str, frozenset[str]] = {}  # of the checkpoint last taken or restored, by its id

    def remember(self, part: str, files: Files) -> None:
        """Keeps the largest files, if not all fit."""
        kept, space_left = {}, PART_BYTES
        for key, value in sorted(files.items(), key=lambda item: len(item[1]), reverse=True):
            if (cost := len(value) + _ENTRY_OVERHEAD) <= space_left:
                kept[key], space_left = value, space_left - cost
        self.files[part] = kept


def key_of(info: os.stat_result) -> bytes:
    # Every change of content or attributes moves ctime, which a user cannot set.
    return _STAMP.pack(info.st_dev, info.st_ino, info.st_size, info.st_ctime_ns % 2**64)


def has_settled(ctime_ns: int, *, now: int) -> bool:
    """Whether a change after `now` is sure to give another ctime. Some disks keep only whole seconds."""
    return ctime_ns + SETTLING_NS + (0 if ctime_ns % _SECOND else _SECOND) < now


def entry_of(node: nodes.Node) -> bytes:
    hashes = [(number, ref[: packs.DIGEST_BYTES], length) for number, ref, length in node.chunks]
    return msgspec.msgpack.encode((node.xattrs, hashes))


def fill_from(entry: bytes, stored: Mapping[bytes, bytes], node: nodes.Node) -> bool:
    """Give the node its attributes and content, unless a chunk is not among those `stored`."""
    xattrs, hashes = _decode(entry)
    if any(digest not in stored for _, digest, _ in hashes):
        return False
    node.xattrs = xattrs
    node.chunks = [nodes.Chunk(number, stored[digest], length) for number, digest, length in hashes]
    return True
