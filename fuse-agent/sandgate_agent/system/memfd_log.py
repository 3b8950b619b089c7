"""An append-only log in a memfd. It stays whole even if its writer is killed at any instant.

Only one process writes at a time. The first page holds the format, the extent of the live entries, and a few
words for the owner's own use. New entries are written outside that extent, and become visible through one
aligned, and therefore atomic, store of the new extent.
"""

import mmap
import os
import struct
from collections.abc import Iterable, Iterator

FORMAT_VERSION = 1
WORDS = 16

_MAGIC = int.from_bytes(b"SGLG", "little")
_FORMAT, _EXTENT, _FIRST_WORD = range(3)
_HEADER_BYTES = mmap.PAGESIZE
_INITIAL_BYTES = 16 * _HEADER_BYTES
_HALF_BITS = 32
_LOW_HALF = (1 << _HALF_BITS) - 1
_LENGTH = struct.Struct("<I")


class MemfdLog:
    """One process's mapping of a log. Its errors, which say "ledger", reach a Sandbox's status."""

    def __init__(self, fd: int) -> None:
        """An empty file becomes a new log. Raises ValueError for a log that this version cannot read."""
        if not os.fstat(fd).st_size:
            os.ftruncate(fd, _INITIAL_BYTES)
        # The header has its own mapping, because a mapping with a memoryview on it cannot grow.
        self._page = mmap.mmap(fd, _HEADER_BYTES)
        self._header = memoryview(self._page).cast("Q")
        self._body = mmap.mmap(fd, 0)
        # `WORDS` unsigned 64-bit numbers, zero at first. Assigning to one is atomic.
        self.words = self._header[_FIRST_WORD : _FIRST_WORD + WORDS]
        if not self._header[_FORMAT]:
            self._publish(_HEADER_BYTES, _HEADER_BYTES)
            self._header[_FORMAT] = FORMAT_VERSION << _HALF_BITS | _MAGIC
        try:
            self._check_header()
        except ValueError:
            self.close()
            raise

    @property
    def size(self) -> int:
        """The bytes that the live entries take."""
        extent = self._header[_EXTENT]
        return (extent & _LOW_HALF) - (extent >> _HALF_BITS)

    def entries(self) -> Iterator[bytes]:
        """Oldest first. Raises ValueError if they are damaged."""
        at, end = self._extent()
        self._map_up_to(end)
        while at < end:
            start = at + _LENGTH.size
            if start > end or (at := start + _LENGTH.unpack_from(self._body, at)[0]) > end:
                raise ValueError("the ledger ends within a record")
            yield self._body[start:at]

    def append(self, entry: bytes) -> None:
        extent = self._header[_EXTENT]
        self._header[_EXTENT] = extent & ~_LOW_HALF | self._write_entry(extent & _LOW_HALF, entry)

    def rewrite(self, entries: Iterable[bytes]) -> None:
        """Replace every entry atomically, and erase the old ones. `entries` may read from this log."""
        start = end = self._extent()[1]
        for entry in entries:
            end = self._write_entry(end, entry)
        self._publish(start, end)
        # Move the entries back to the front if they fit there, or the file would grow without end.
        if _HEADER_BYTES + (size := end - start) <= start:
            self._map_up_to(end)
            self._body.move(_HEADER_BYTES, start, size)
            start, end = _HEADER_BYTES, _HEADER_BYTES + size
            self._publish(start, end)
        self._map_up_to(self._body.size())
        self._erase(_HEADER_BYTES, start)
        self._erase(end, len(self._body))

    def close(self) -> None:
        """The descriptor stays open."""
        self.words.release()
        self._header.release()
        self._page.close()
        self._body.close()

    def _check_header(self) -> None:
        version, magic = divmod(self._header[_FORMAT], 1 << _HALF_BITS)
        if magic != _MAGIC:
            raise ValueError("the file is not a ledger")
        if version != FORMAT_VERSION:
            raise ValueError(f"the ledger has format version {version}, which this Sandgate cannot read")
        start, end = self._extent()
        if not _HEADER_BYTES <= start <= end <= self._body.size():
            raise ValueError("the ledger's records lie outside it")

    def _extent(self) -> tuple[int, int]:
        return divmod(self._header[_EXTENT], 1 << _HALF_BITS)

    def _publish(self, start: int, end: int) -> None:
        self._header[_EXTENT] = start << _HALF_BITS | end

    def _write_entry(self, at: int, entry: bytes) -> int:
        end = at + _LENGTH.size + len(entry)
        if end > len(self._body):
            self._map_up_to(end)
        self._body[at:end] = _LENGTH.pack(len(entry)) + entry
        return end

    def _map_up_to(self, end: int) -> None:
        if end > _LOW_HALF:
            raise OverflowError("a ledger holds less than 4 GiB")
        if end > len(self._body):
            size = self._body.size()  # another process may have made the file longer
            self._body.resize(size if end <= size else min(1 << end.bit_length(), _LOW_HALF))

    def _erase(self, start: int, end: int) -> None:
        """Zero a range, and give its whole pages back to the system."""
        first = min(end, start + -start % mmap.PAGESIZE)
        last = max(first, end - end % mmap.PAGESIZE)
        self._body[start:first] = bytes(first - start)
        self._body[last:end] = bytes(end - last)
        if first < last:
            self._body.madvise(mmap.MADV_REMOVE, first, last - first)
