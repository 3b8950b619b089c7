"""An overlay's changes, packed to about 70 bytes a file.

A directory's **leaves** are all its entries but directories. They are kept in **runs** of neighbouring names.
A run is a value, so one that has not changed is shared between passes and checkpoints, and never unpacked.
"""

import dataclasses
from typing import NamedTuple

import msgspec
import zstandard

from sandgate_agent.checkpoints.model import attributes, nodes
from sandgate_agent.drive.format import packs

MAX_RUN = 128


class Record(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """What is kept of one inode. It names chunks by hash, so it holds wherever they are stored."""

    mode: int
    uid: int
    gid: int
    mtime_ns: int
    size: int
    target: bytes
    xattrs: dict[bytes, bytes]
    chunks: list[tuple[int, bytes, int]]  # number, hash and length

    @property
    def allocated(self) -> int:
        return sum(length for _, _, length in self.chunks)

    @property
    def xattr_bytes(self) -> int:
        return sum(len(name) + len(value) for name, value in self.xattrs.items()) if self.xattrs else 0


class Leaf(NamedTuple):
    """One name in a run."""

    name: bytes
    stamp: bytes  # the record holds for as long as the file has this. Empty if nothing vouches for it.
    identity: bytes  # the same for all the names of a file that has several, and otherwise empty
    record: Record


class Run(msgspec.Struct, frozen=True, gc=False):
    """Up to `MAX_RUN` leaves, in the order of their names."""

    joined_names: bytes
    packed_stamps: bytes
    packed_records: bytes
    packed_links: bytes
    used_bytes: int  # by all its names, so a file with two counts twice

    @property
    def first(self) -> bytes:
        return self.joined_names.partition(b"/")[0]

    @property
    def weight(self) -> int:
        """Roughly the memory that it takes."""
        columns = self.joined_names, self.packed_stamps, self.packed_records, self.packed_links
        return 300 + sum(map(len, columns))

    def names(self) -> list[bytes]:
        return self.joined_names.split(b"/")

    def stamps(self) -> list[bytes]:
        return _decode_stamps(zstandard.decompress(self.packed_stamps))

    def records(self) -> list[Record]:
        return _decode_records(zstandard.decompress(self.packed_records))

    def links(self) -> dict[int, tuple[bytes, int]]:
        """By position, the identity and used bytes of each file that has several names."""
        return _decode_links(zstandard.decompress(self.packed_links)) if self.packed_links else {}


@dataclasses.dataclass(slots=True, eq=False, repr=False)
class Folder:
    """A directory."""

    name: bytes
    packed_record: bytes
    runs: tuple[Run, ...]
    folders: list["Folder"]  # in the order of their names

    def record(self) -> Record:
        return _decode_record(self.packed_record)


encode = msgspec.msgpack.encode
_decode_stamps = msgspec.msgpack.Decoder(list[bytes]).decode
_decode_record = msgspec.msgpack.Decoder(Record).decode
_decode_records = msgspec.msgpack.Decoder(list[Record]).decode
_decode_links = msgspec.msgpack.Decoder(dict[int, tuple[bytes, int]]).decode


def record_of(node: nodes.Node) -> Record:
    xattrs = node.xattrs | {attributes.OPAQUE: b"y"} if node.opaque else node.xattrs
    chunks = [(number, ref[: packs.DIGEST_BYTES], length) for number, ref, length in node.chunks]
    return Record(node.mode, node.uid, node.gid, node.mtime_ns, node.size, node.target, xattrs, chunks)


def run_of(leaves: list[Leaf]) -> Run:
    names, stamps, identities, records = zip(*leaves, strict=True)
    used = [record.allocated + record.xattr_bytes for record in records]
    links = {index: (identity, used[index]) for index, identity in enumerate(identities) if identity}
    return Run(b"/".join(names), _pack(stamps), _pack(records), _pack(links) if links else b"", sum(used))


def _pack(column: object) -> bytes:
    # Copy it, because the compressor's result keeps the memory that it reserved for the worst case.
    return bytes(memoryview(zstandard.compress(encode(column), 1)))
