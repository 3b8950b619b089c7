"""One segment of the journal: a log of entries, and beside it a file for the data of large writes.

Both are only ever appended to. So whatever an entry points to stays as it was, and can be published
while later writes go on.
"""

import os
import struct

from zlib_ng.zlib_ng import crc32  # the same sum as zlib's, four times as fast

from sandgate_agent.drive.journal import state_directory, writeback
from sandgate_agent.store import envelope
from sandgate_agent.system import disk

MAGIC = b"SGJL"
DATA_MAGIC = b"SGJD"
INLINE_BYTES = 64 << 10

# After the stamp: the writer's epoch, the segment's number, the length of the log before it, and a salt.
HEADER = struct.Struct(">QQQ8s")
CHECKSUM = struct.Struct(">I")
HEADER_BYTES = envelope.STAMP_BYTES + HEADER.size + CHECKSUM.size

# An entry is the salt, a checksum of all that follows (data beside the log included), the lengths of the
# change, of the data inside and of the data beside, then the change and the data inside. Users never see
# the salt, so nothing that they write can pass for an entry.
FRAME = struct.Struct(">8sI")
LENGTHS = struct.Struct(">III")
FRAME_BYTES = FRAME.size + LENGTHS.size


class Segment:
    """An open segment. Its files close when the last extent that points into them has gone."""

    def __init__(
        self,
        number: int,
        salt: bytes,
        log: disk.AppendOnlyFile,
        data: disk.AppendOnlyFile | None,
        data_path: str,
    ) -> None:
        self.number, self.salt, self.log, self.data = number, salt, log, data
        self._data_path = data_path
        self._writeback = writeback.Writeback()

    def append(self, body: bytes, data: bytes) -> tuple[disk.AppendOnlyFile, int]:
        """Returns where `data` now lies. After an OSError the entry is not part of the journal."""
        log = self.log
        if len(data) <= INLINE_BYTES:
            rest = b"".join((LENGTHS.pack(len(body), len(data), 0), body, data))
            log.append(FRAME.pack(self.salt, crc32(rest)) + rest)
            return log, log.length - len(data)
        if self.data is None:
            self.data = disk.AppendOnlyFile.create(self._data_path, envelope.stamp(DATA_MAGIC))
        position = self.data.length
        rest = LENGTHS.pack(len(body), 0, len(data)) + body
        self.data.append(data)
        try:
            log.append(FRAME.pack(self.salt, crc32(data, crc32(rest))) + rest)
        except OSError:
            self.data.length = position
            raise
        self._writeback.on_append(self.data)
        return self.data, position


def create(
    directory: state_directory.StateDirectory, *, epoch: int, number: int, previous_length: int
) -> Segment:
    salt = os.urandom(8)
    header = envelope.stamp(MAGIC) + HEADER.pack(epoch, number, previous_length, salt)
    log = disk.AppendOnlyFile.create(directory.log_path(number), header + CHECKSUM.pack(crc32(header)))
    return Segment(number, salt, log, None, directory.data_path(number))
