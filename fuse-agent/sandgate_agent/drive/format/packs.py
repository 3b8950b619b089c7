"""Packs: immutable objects that hold many blobs, each a chunk of a file or a page of the tree.

A blob is named by a *ref*: the hash of its content together with where it lies. So reading needs no index,
and whoever holds a ref can tell the right bytes from any others.
"""

import os
import struct
from collections.abc import Callable
from typing import NamedTuple

import blake3
import zstandard

from sandgate_agent.drive.base import errors
from sandgate_agent.store import envelope

MAGIC = b"SGPK"
PACK_BYTES = 8 << 20
MAX_BLOB = 1 << 20
DIGEST_BYTES = 32  # a ref starts with its hash

_RAW, _ZSTD = 0, 1
_REF = struct.Struct(">32s16sII")
_INDEX_ENTRY = struct.Struct(">32sII")
_COUNT = struct.Struct(">I")
_CHECKSUM_BYTES = 16
_LARGE_BLOB, _PROBE_EVERY = 256 << 10, 8


class BlobAddress(NamedTuple):
    """The fields of a ref: the blob's hash, and where it lies in which pack."""

    digest: bytes
    pack: bytes
    offset: int
    length: int


def parse_ref(ref: bytes) -> BlobAddress:
    return BlobAddress._make(_REF.unpack(ref))


def unpack(stored: bytes, digest: bytes) -> bytes | None:
    """A blob's content, or None unless it has that hash."""
    if not stored or stored[0] not in (_RAW, _ZSTD):
        return None
    content = stored[1:]
    if stored[0] == _ZSTD:
        try:
            # The hash has not been checked yet, so bound the size that the frame claims.
            if not 0 <= zstandard.frame_content_size(content) <= MAX_BLOB:
                return None
            content = zstandard.decompress(content)
        except zstandard.ZstdError:
            return None
    return content if blake3.blake3(content).digest() == digest else None


def size_of(*, blobs: int, blob_bytes: int) -> int:
    return envelope.STAMP_BYTES + blob_bytes + blobs * _INDEX_ENTRY.size + _COUNT.size + _CHECKSUM_BYTES


def read_index(pack: bytes, data: bytes) -> list[bytes]:
    """The ref of every blob in a whole pack."""
    what = f"pack {pack.hex()}"
    envelope.check_stamp(MAGIC, data, what)
    end = len(data) - _CHECKSUM_BYTES - _COUNT.size
    start = end - _COUNT.unpack_from(data, end)[0] * _INDEX_ENTRY.size if end >= 0 else -1
    if start < 0 or blake3.blake3(data[start:-_CHECKSUM_BYTES]).digest(16) != data[-_CHECKSUM_BYTES:]:
        raise errors.Damaged(f"{what} is damaged: its index fails its checksum")
    return [_REF.pack(digest, pack, *span) for digest, *span in _INDEX_ENTRY.iter_unpack(data[start:end])]


class Packer:
    """Gathers blobs into packs, and hands over each pack as it fills. A ref is good only after `finish`."""

    def __init__(
        self,
        upload: Callable[[bytes, bytes], None],
        reusable: Callable[[bytes], bool],
        wait: Callable[[], None] = lambda: None,
        *,
        known: dict[bytes, bytes] | None = None,
        suffix: bytes = b"",
    ) -> None:
        """`wait` is for an `upload` that returns before its pack is stored.

        `known` has refs to use again, by hash, and gains the new ones. Each pack's ID ends in `suffix`.
        """
        self._upload, self._reusable, self._wait = upload, reusable, wait
        self._compress = zstandard.ZstdCompressor(level=1).compress
        self._known, self._suffix = {} if known is None else known, suffix
        self._raw_run = 0
        self._start_pack()

    def add(self, content: bytes | memoryview, *, previous: bytes | None = None) -> bytes:
        """Return the blob's ref. `previous`, a ref in the base commit, is reused if it has this content."""
        if len(content) > MAX_BLOB:
            raise ValueError(f"a blob of {len(content)} bytes could not be read back")
        digest = blake3.blake3(content).digest()
        if previous is not None and previous.startswith(digest) and self._reusable(previous):
            return previous
        if ref := self._known.get(digest):
            return ref
        codec, payload = self._encode(content)
        length = 1 + len(payload)
        ref = self._known[digest] = _REF.pack(digest, self._pack, self._size, length)
        self._index.append(_INDEX_ENTRY.pack(digest, self._size, length))
        self._parts += bytes([codec]), payload
        self._size += length
        if self._size >= PACK_BYTES:
            self._send_pack()
        return ref

    def position(self) -> tuple[bytes, int]:
        """The pack and the offset that the next blob will have."""
        return self._pack, self._size

    def finish(self) -> None:
        self._send_pack()
        self._wait()

    def _encode(self, content: bytes | memoryview) -> tuple[int, bytes]:
        """In a long run of large blobs that do not compress, only one in `_PROBE_EVERY` is tried."""
        is_large = len(content) >= _LARGE_BLOB
        if not (is_large and self._raw_run >= _PROBE_EVERY and self._raw_run % _PROBE_EVERY):
            compressed = self._compress(content)
            if len(compressed) < len(content):
                self._raw_run = 0
                return _ZSTD, compressed
        self._raw_run = self._raw_run + 1 if is_large else 0
        return _RAW, bytes(content)  # a view would keep all that was read with it

    def _send_pack(self) -> None:
        if self._index:
            trailer = b"".join(self._index) + _COUNT.pack(len(self._index))
            checksum = blake3.blake3(trailer).digest(_CHECKSUM_BYTES)
            pack, data = self._pack, b"".join([*self._parts, trailer, checksum])
            self._start_pack()  # first, to free the parts before the upload waits for its turn
            self._upload(pack, data)

    def _start_pack(self) -> None:
        self._pack = os.urandom(16 - len(self._suffix)) + self._suffix
        self._parts = [envelope.stamp(MAGIC)]
        self._size = envelope.STAMP_BYTES
        self._index: list[bytes] = []
