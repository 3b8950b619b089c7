"""The rows that make up a Drive, and their keys. Journal and store both hold exactly these.

A key is an inode number, a kind and a suffix, so that all that belongs to one inode sorts together.
Field order and tags are the storage format: never change them.
"""

import struct
from collections.abc import Callable

import msgspec

ROOT = 1
MAX_INODE = (1 << 48) - 2
MAX_NAME = 255
MAX_TARGET = 4095
MAX_LINKS = 65_000
MAX_SIZE = (1 << 63) - 1
MAX_XATTR_BYTES = 128 << 10  # all the names and values of one inode
MAX_XATTR_VALUE = 64 << 10
FIRST_OFFSET = 3  # lower listing offsets are the caller's, for "." and ".."
CHUNK = 256 << 10


class Inode(msgspec.Struct, frozen=True, array_like=True, gc=False, tag=0):
    """A file's attributes at one moment. Immutable: a change makes a new one."""

    ino: int
    mode: int  # type and permission bits
    uid: int
    gid: int
    nlink: int
    atime_ns: int
    mtime_ns: int
    ctime_ns: int
    # One of its links: a directory's only one, an unlinked file's last one, and (0, b"") for the root.
    parent: int
    name: bytes
    size: int = 0  # for a directory, the number of entries
    allocated: int = 0  # bytes of content that are not holes
    rdev: int = 0  # for a directory, see `vfs.root_owner`
    target: bytes = b""  # of a symlink
    xattr_bytes: int = 0
    next_offset: int = FIRST_OFFSET  # the listing offset that a directory's next new entry gets

    @property
    def blocks(self) -> int:
        """`st_blocks`, in units of 512 bytes."""
        return (self.allocated + 511) >> 9


class Entry(msgspec.Struct, frozen=True, array_like=True, gc=False, tag=1):
    """A directory entry, found by name."""

    ino: int
    offset: int


class Slot(msgspec.Struct, frozen=True, array_like=True, gc=False, tag=2):
    """The same entry, found by listing offset."""

    ino: int
    name: bytes


class KeyOnly(msgspec.Struct, frozen=True, array_like=True, gc=False, tag=3):
    """A row whose key says it all: a further link, or an orphan."""


class Xattrs(msgspec.Struct, frozen=True, array_like=True, tag=4):
    values: dict[bytes, bytes]


class Chunk(msgspec.Struct, frozen=True, array_like=True, gc=False, tag=5):
    """The first `length` bytes of one CHUNK-sized piece of a file. The rest of the piece is a hole."""

    ref: bytes
    length: int


Row = Inode | Entry | Slot | KeyOnly | Xattrs | Chunk


class Change(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """All that one operation does. It is one journal entry, and is applied whole or not at all."""

    rows: dict[bytes, Row | None]  # None deletes
    used: int = 0  # growth in bytes
    inodes: int = 0  # 1 takes the next inode number; -1 is a deletion
    write: tuple[int, int] | None = None  # inode and offset of the bytes that come with the journal entry
    # The inode and the offset from which its content is dropped. For a hole, also the chunk boundary at which
    # that ends: a release that knows no holes then refuses the entry.
    cut: tuple[int, ...] | None = None
    orphan: int | None = None  # an inode that loses its last name, but is held


INODE, XATTRS, DATA, ENTRY, SLOT, LINK, ORPHAN = range(7)
PREFIX_BYTES = 7
SCANNED_KINDS = frozenset({ENTRY, SLOT, LINK, ORPHAN})

encode = msgspec.msgpack.Encoder().encode
decode: Callable[[bytes], Row] = msgspec.msgpack.Decoder(Row).decode
_NUMBER = struct.Struct(">Q")


def key(ino: int, kind: int) -> bytes:
    """The whole key of an INODE or XATTRS row, and the prefix of the others."""
    return (ino << 8 | kind).to_bytes(PREFIX_BYTES)


def numbered_key(ino: int, kind: int, number: int) -> bytes:
    """The key of a DATA row (by index), a SLOT (by offset) or an ORPHAN (under inode 0, by inode)."""
    return (ino << 72 | kind << 64 | number).to_bytes(PREFIX_BYTES + 8)


def link_key(ino: int, parent: int, name: bytes) -> bytes:
    return numbered_key(ino, LINK, parent) + name


def ino_of(row_key: bytes) -> int:
    return int.from_bytes(row_key[:6])


def number_of(row_key: bytes) -> int:
    number: int = _NUMBER.unpack_from(row_key, PREFIX_BYTES)[0]
    return number


def link_of(row_key: bytes) -> tuple[int, bytes]:
    return number_of(row_key), row_key[PREFIX_BYTES + 8 :]
