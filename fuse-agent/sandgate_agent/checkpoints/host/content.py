"""A file's content as chunks, and back. Holes are neither read nor written, and zeros become holes."""

import errno
import os
from collections.abc import Iterator

from sandgate_agent.drive.format import rows
from sandgate_agent.system import disk

_BLOCK = 4096
_ZERO_BLOCK, _ZERO_CHUNK = bytes(_BLOCK), bytes(rows.CHUNK)


def read(fd: int, size: int) -> Iterator[tuple[int, bytes]]:
    """Each chunk that has any data, with its number."""
    position = 0
    while position < size:
        try:
            # On ext4 this also waits for a long write that began, and moved the times, before the `stat`.
            number = os.lseek(fd, position, os.SEEK_DATA) // rows.CHUNK
        except OSError as error:
            if error.errno == errno.ENXIO:
                return
            raise
        start = number * rows.CHUNK
        data = os.pread(fd, max(0, min(rows.CHUNK, size - start)), start)
        if not _ZERO_CHUNK.startswith(data):
            yield number, data.rstrip(b"\0")
        position = start + rows.CHUNK


def write(fd: int, number: int, data: bytes) -> int:
    """Into a new file. Returns how far the file is sure to reach."""
    base, start = number * rows.CHUNK, 0
    if _ZERO_BLOCK in data:
        for block in range(0, len(data), _BLOCK):
            if data.startswith(_ZERO_BLOCK, block):
                if start < block:
                    disk.write_at(fd, data[start:block], base + start)
                start = block + _BLOCK
    disk.write_at(fd, data[start:], base + start)
    return base + len(data) if start < len(data) else 0
