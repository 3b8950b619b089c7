"""Repacked packs: the live blobs of a pack, with a table of where they were. So no ref changes.

A later collector may replace one with a smaller one. Each has its own random *salt*, repeated before every
blob, by which a reader sees that the table it remembers is out of date.
"""

import array
import bisect
import itertools
import os
import struct
from collections.abc import Mapping

import blake3

from sandgate_agent.drive.base import errors
from sandgate_agent.store import envelope

MAGIC = b"SGRP"
SUFFIX = ".live"  # added to the pack's key
SALT_BYTES = 8

_HEADER = struct.Struct(f">{envelope.STAMP_BYTES}s{SALT_BYTES}sI")
_ENTRY = struct.Struct(">II")
_CHECKSUM_BYTES = 16


def encode(blobs: Mapping[int, bytes]) -> bytes:
    """`blobs` are as they were stored, by their offsets in the pack."""
    salt, offsets = os.urandom(SALT_BYTES), sorted(blobs)
    table = _HEADER.pack(envelope.stamp(MAGIC), salt, len(blobs))
    table += b"".join(_ENTRY.pack(offset, len(blobs[offset])) for offset in offsets)
    checksum = blake3.blake3(table).digest(_CHECKSUM_BYTES)
    return salt.join([table + checksum, *(blobs[offset] for offset in offsets)])


def size_of(*, blobs: int, blob_bytes: int) -> int:
    return _table_bytes(blobs) + blobs * SALT_BYTES + blob_bytes


def table_bytes(start: bytes, what: str) -> int:
    """How much of an object `Table` needs, given its first bytes."""
    envelope.check_stamp(MAGIC, start, what)
    if len(start) < _HEADER.size:
        raise errors.Damaged(f"{what} is damaged: it is cut short")
    return _table_bytes(_HEADER.unpack_from(start)[2])


def _table_bytes(blobs: int) -> int:
    return _HEADER.size + blobs * _ENTRY.size + _CHECKSUM_BYTES


class Table:
    """Which blobs an object has, by number: where each was in the pack, and where its salt now is."""

    def __init__(self, start: bytes, what: str) -> None:
        size = table_bytes(start, what)
        end = size - _CHECKSUM_BYTES
        if blake3.blake3(start[:end]).digest(_CHECKSUM_BYTES) != start[end:size]:
            raise errors.Damaged(f"{what} is damaged: its table fails its checksum")
        self.salt: bytes = _HEADER.unpack_from(start)[1]
        self.offsets, self.lengths = array.array("I"), array.array("I")
        for offset, length in _ENTRY.iter_unpack(start[_HEADER.size : end]):
            self.offsets.append(offset)
            self.lengths.append(length)
        # One more than there are blobs: the last is the object's size.
        self.positions = array.array(
            "Q", itertools.accumulate((SALT_BYTES + length for length in self.lengths), initial=size)
        )

    @property
    def weight(self) -> int:
        """Roughly the memory that this takes."""
        return 16 * len(self.offsets) + 600

    @property
    def end(self) -> int:
        """Where the last blob ended in the pack."""
        return self.offsets[-1] + self.lengths[-1] if self.offsets else 0

    def overlapping(self, offset: int, length: int) -> range:
        """The numbers of the blobs that lay, at least in part, in this range of the pack."""
        first = bisect.bisect_right(self.offsets, offset)
        if first and self.offsets[first - 1] + self.lengths[first - 1] > offset:
            first -= 1
        return range(first, bisect.bisect_left(self.offsets, offset + length))

    def blob(self, number: int, data: bytes, position: int = 0) -> bytes:
        """Cut a blob out of `data`, which is the object from `position` on."""
        return data[self.positions[number] + SALT_BYTES - position : self.positions[number + 1] - position]
