"""Reading a journal back, one record at a time, and telling a torn tail from damage.

A fault is a torn tail only if a crash can explain it. A process that dies leaves at most its last record
unfinished. A power cut can lose any part of what was not flushed, in any order, but nothing before the
mark. Every other fault is damage, and then nothing is cut or deleted.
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


class _Record(NamedTuple):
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
    """Put the segments after `published` into a new layer of the view. The disk is not changed."""
    changes = memtable.Layer()
    view.layers = (changes,)
    numbers = [number for number in directory.segments() if number > published]
    mark = directory.mark()
    if mark is None:
        if numbers:
            raise errors.Damaged(f"{directory.path} has a journal, but its file 'synced' is missing")
        return []
    segments: list[segment.Segment] = []
    try:
        for number in range(published + 1, max([mark.segment, *numbers]) + 1):
            current = _open(directory, epoch, number, segments[-1] if segments else None)
            segments.append(current)
            for record in _records(current):
                changes.apply(*record)
                view.count(record.change)
            if number == mark.segment and current.log.length < mark.length:
                raise _Fault(number, current.log.length, "flushed records are missing", at_the_end=True)
    except _Fault as fault:
        flushed = (fault.number, fault.position) < (mark.segment, mark.length)
        last = fault.at_the_end and fault.number >= max(numbers, default=0)
        if flushed or (mark.boot == state_directory.boot_id() and not last):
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
    """None if it is missing or has no stamp, which is a fault only for a record that needs it."""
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


def _records(current: segment.Segment) -> Iterator[_Record]:
    """The lengths of the segment's files follow along, and end at the last good record."""
    log = current.log
    size = os.fstat(log.fd).st_size
    with open(log.path, "rb", buffering=_BLOCK) as stream:
        stream.seek(log.length)
        while log.length < size:
            record = _next_record(current, stream, size)
            if record is None:
                at_the_end = not _occurs(current.salt, log, log.length + 1)
                raise _Fault(current.number, log.length, "a record fails its checksum", at_the_end=at_the_end)
            yield record


def _next_record(current: segment.Segment, stream: BinaryIO, size: int) -> _Record | None:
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
    return _Record(change, file, position, inside + beside, cost)


def _occurs(salt: bytes, log: disk.AppendOnlyFile, position: int) -> bool:
    while block := os.pread(log.fd, _BLOCK + len(salt), position):
        if salt in block:
            return True
        position += _BLOCK
    return False
