"""Sending one file in pieces. The Drive keeps the old file until the last piece is in."""

import contextlib
import hashlib
import socket
import time
import uuid
from collections.abc import Callable
from typing import BinaryIO

from sandgate_cli.drive.api import entry
from sandgate_cli.drive.api.reading import Changed
from sandgate_cli.drive.api.remote import Remote, Value
from sandgate_cli.drive.transfer import ATTEMPTS, local
from sandgate_cli.drive.transfer.pace import Pace
from sandgate_cli.drive.transfer.tally import Tally
from sandgate_cli.failure import Failure, Rejected

# From an offset and a most, to the bytes and whether they are the last.
Source = Callable[[int, int], tuple[bytes, bool]]


def file(remote: Remote, source: bytes, target: bytes, pace: Pace, tally: Tally) -> None:
    for left in reversed(range(ATTEMPTS)):
        with contextlib.closing(local.Version(source)) as version:
            status = version.status
            # The next run finds the same upload, unless the file has changed.
            identity = repr((socket.gethostname(), local.identity(status), target))
            name = hashlib.sha256(identity.encode()).hexdigest()[:40]
            upload = _Upload(remote, target, name, status.st_mtime_ns, local.mode(status))
            start = upload.arrived() if status.st_size > pace.size else 0
            try:
                if start > status.st_size:
                    raise local.changed(source)
                tally.copied(upload.send(version.read, start, pace, tally), resumed_at=start)
                return
            except Changed:
                upload.abandon()
                if not left:
                    raise


def stream(remote: Remote, source: BinaryIO, target: bytes, pace: Pace, tally: Tally) -> None:
    upload = _Upload(remote, target, uuid.uuid4().hex, time.time_ns(), None)
    try:
        tally.copied(upload.send(_Window(source).read, 0, pace, tally))
    except KeyboardInterrupt:
        upload.abandon()  # no later run could go on with it
        raise


class _Window:
    """Keeps what has been read from a pipe until the Drive has it."""

    def __init__(self, source: BinaryIO) -> None:
        self._source, self._start, self._held, self._ended = source, 0, bytearray(), False

    def read(self, offset: int, most: int) -> tuple[bytes, bool]:
        if not 0 <= offset - self._start <= len(self._held):
            raise Failure("the Drive lost part of the upload, and input cannot be read twice; send it again")
        del self._held[: offset - self._start]
        self._start = offset
        while not self._ended and len(self._held) <= most:
            try:
                more = self._source.read(min(1 << 20, most + 1 - len(self._held)))
            except OSError as error:
                raise local.Unreadable(b"standard input", error) from error
            self._held += more
            self._ended = not more
        return bytes(memoryview(self._held)[:most]), self._ended and len(self._held) <= most


class _Upload:
    def __init__(self, remote: Remote, path: bytes, name: str, mtime_ns: int, mode: int | None) -> None:
        self._remote, self._path, self._id, self._mtime_ns = remote, path, name, mtime_ns
        self._attributes: dict[str, Value] = {
            "mtimeNs": mtime_ns,
            "mode": None if mode is None else f"{mode:04o}",
        }

    def arrived(self) -> int:
        return self._remote.patience.insist(self._ask)

    def abandon(self) -> None:
        # If this fails, it is dropped after a day.
        with contextlib.suppress(Failure):
            self._remote.once("DELETE", "upload", self._path, id=self._id)

    def send(self, read: Source, offset: int, pace: Pace, tally: Tally) -> int:
        """Returns the file's size."""
        furthest, size, unsure = offset, None, False
        while True:
            try:
                if unsure:
                    # A piece may have arrived whole or in part, and the last may have ended the upload.
                    offset = self._ask()
                    if not offset and size is not None and self._is_in_place(size):
                        return size
                    unsure = False
                data, last = read(offset, pace.size)
                if last and offset:
                    size = offset + len(data)
                self._put(data, offset, pace, tally, last=last)
            except Failure as error:
                unsure = True
                self._remote.patience.bear(self._judged(error, offset))
                continue
            offset += len(data)
            del data  # or two pieces would be held at once
            if offset > furthest or last:
                furthest = offset
                self._remote.patience.advanced()
            if last:
                return offset

    def _put(self, data: bytes, offset: int, pace: Pace, tally: Tally, *, last: bool) -> None:
        def on_sent(count: int) -> None:
            tally.partial = offset + count

        whole = last and not offset
        query: dict[str, Value] = {} if whole else {"id": self._id, "offset": offset, "last": last or None}
        query |= self._attributes if last else {}
        pace.put(self._remote, "files" if whole else "upload", self._path, query, data, on_sent=on_sent)

    def _judged(self, error: Failure, offset: int) -> Failure:
        """A conflict passes if it was over the offset, as when a piece that seemed lost arrived late."""
        if isinstance(error, Rejected) and error.code == 409:
            try:
                if self._ask() != offset:
                    return Rejected(str(error), code=503)
            except Failure as other:
                return other
        return error

    def _ask(self) -> int:
        offset = self._remote.once("GET", "upload", self._path, id=self._id).get("offset")
        if not isinstance(offset, int) or offset < 0:
            raise entry.malformed()
        return offset

    def _is_in_place(self, size: int) -> bool:
        found = self._remote.find(self._path)
        return found is not None and (found.size, found.mtime_ns) == (size, self._mtime_ns)
