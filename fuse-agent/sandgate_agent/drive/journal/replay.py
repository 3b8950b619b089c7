"""Reading a journal back, one entry at a time, and telling a torn tail from damage.

A fault is a torn tail only if a crash can explain it. A process that dies leaves at most its last entry
unfinished. A power cut can lose any part of what was not flushed, in any order, but nothing before the
sync point. Every other fault is damage, and then nothing is cut or deleted.
"""

import os
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import msgspec
from zlib_ng.zlib_ng import crc32

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.journal import segment, state_directory
from sandgate_agent.drive.tree import memtable
from sandgate_agent.drive.tree.view import View
from sandgate_agent.store import envelope
from sandgate_agent.system import disk

_BLOCK = 1 << 20
_decoder = msgspec.msgpack.Decoder(rows.Change)


class _Entry(NamedTuple):
    """The arguments of `Memtable.apply`."""

    change: rows.Change
    file: disk.AppendOnlyFile
    position: int
    length: int
    cost: int


class _Fault(Exception):
    """The log of segment `number` cannot be followed from `position` on."""

    def __init__(self, number: int, position: int, problem: str, *, at_the_end: bool) -> None:
        super().__init__(problem)
        self.number, self.position, self.at_the_end = number, position, at_the_end


def replay(
    directory: state_directory.StateDirectory, view: View, *, epoch: int, published: int
) -> list[segment.Segment]:
    """Put the segments after `published` into a new memtable of the view. The disk is not changed."""
    table = memtable.Memtable()
    view.memtables = (table,)
    numbers = [number for number in directory.segments() if number > published]
    sync_point = directory.sync_point()
    if sync_point is None:
        if numbers:
            raise errors.Damaged(f"{directory.path} has a journal, but its file 'synced' is missing")
        return []
    segments: list[segment.Segment] = []
    try:
        for number in range(published + 1, max([sync_point.segment, *numbers]) + 1):
            current = _open(directory, epoch, number, segments[-1] if segments else None)
            segments.append(current)
            for entry in _entries(current):
                table.apply(*entry)
                view.add_totals(entry.change)
            if number == sync_point.segment and current.log.length < sync_point.length:
                raise _Fault(number, current.log.length, "flushed records are missing", at_the_end=True)
    except _Fault as fault:
        flushed = (fault.number, fault.position) < (sync_point.segment, sync_point.length)
        last = fault.at_the_end and fault.number >= max(numbers, default=0)
        if flushed or (sync_point.boot == state_directory.boot_id() and not last):
            raise errors.Damaged(
                f"{directory.log_path(fault.number)} is damaged at byte {fault.position}: {fault}. "
                "Nothing was deleted"
            ) from None
    return segments


def _open(
    directory: state_directory.StateDirectory, epoch: int, number: int, previous: segment.Segment | None
) -> segment.Segment:
    path = directory.log_path(number)
    try:
        log = disk.AppendOnlyFile(path)
    except FileNotFoundError:
        raise _Fault(number, 0, "the file is missing", at_the_end=False) from None
    header = os.pread(log.fd, segment.HEADER_BYTES, 0)
    if len(header) < segment.HEADER_BYTES:
        raise _Fault(number, 0, "its header is incomplete", at_the_end=True)
    if header.startswith(segment.MAGIC):
        envelope.check_stamp(segment.MAGIC, header, path)
    if header[-4:] != segment.CHECKSUM.pack(crc32(header[:-4])):
        raise _Fault(number, 0, "its header fails its checksum", at_the_end=False)
    its_epoch, its_number, previous_length, salt = segment.HEADER.unpack_from(header, envelope.STAMP_BYTES)
    if (its_epoch, its_number) != (epoch, number):
        raise errors.Damaged(f"{path} is segment {its_number} of epoch {its_epoch}, not of this journal")
    if previous is not None and previous.log.length != previous_length:
        raise _Fault(previous.number, previous.log.length, "its last records are missing", at_the_end=False)
    log.length = segment.HEADER_BYTES
    return segment.Segment(number, salt, log, _open_data(directory, number), directory.data_path(number))


def _open_data(directory: state_directory.StateDirectory, number: int) -> disk.AppendOnlyFile | None:
    """None if it is missing or has no stamp, which is a fault only for an entry that needs it."""
    try:
        data = disk.AppendOnlyFile(directory.data_path(number))
    except FileNotFoundError:
        return None
    stamp = os.pread(data.fd, envelope.STAMP_BYTES, 0)
    if len(stamp) < envelope.STAMP_BYTES or not stamp.startswith(segment.DATA_MAGIC):
        return None
    envelope.check_stamp(segment.DATA_MAGIC, stamp, data.path)
    data.length = envelope.STAMP_BYTES
    return data


def _entries(current: segment.Segment) -> Iterator[_Entry]:
    """Each good entry. The lengths of the segment's files are moved to the end of it."""
    log = current.log
    size = os.fstat(log.fd).st_size
    with open(log.path, "rb", buffering=_BLOCK) as stream:
        stream.seek(log.length)
        while log.length < size:
            entry = _next_entry(current, stream, size)
            if entry is None:
                at_the_end = not _salt_occurs(current.salt, log, log.length + 1)
                raise _Fault(current.number, log.length, "a record fails its checksum", at_the_end=at_the_end)
            yield entry


def _next_entry(current: segment.Segment, stream: BinaryIO, size: int) -> _Entry | None:
    log, data = current.log, current.data
    frame = stream.read(segment.FRAME_BYTES)
    if len(frame) < segment.FRAME_BYTES:
        return None
    salt, expected = segment.FRAME.unpack_from(frame)
    body_bytes, inside, beside = segment.LENGTHS.unpack_from(frame, segment.FRAME.size)
    end = log.length + segment.FRAME_BYTES + body_bytes + inside
    if salt != current.salt or end > size or max(body_bytes, inside) > _BLOCK:
        return None
    body = stream.read(body_bytes)
    checksum = crc32(stream.read(inside), crc32(body, crc32(frame[segment.FRAME.size :])))
    file, position = log, end - inside
    if beside:
        if data is None or data.length + beside > os.fstat(data.fd).st_size:
            return None
        file, position = data, data.length
        for done in range(0, beside, _BLOCK):
            checksum = crc32(os.pread(data.fd, min(_BLOCK, beside - done), position + done), checksum)
    if checksum != expected:
        return None
    try:
        change = _decoder.decode(body)
    except msgspec.DecodeError as error:
        raise errors.Damaged(f"{log.path} has an unknown record at byte {log.length}: {error}") from error
    cost = end - log.length + beside
    log.length = end
    file.length += beside
    return _Entry(change, file, position, inside + beside, cost)


def _salt_occurs(salt: bytes, log: disk.AppendOnlyFile, position: int) -> bool:
    while block := os.pread(log.fd, _BLOCK + len(salt), position):
        if salt in block:
            return True
        position += _BLOCK
    return False
