"""Sending one file in pieces. The Drive keeps the old file until the last piece is in."""

import asyncio
import contextlib
import hashlib
import socket
import time
import uuid
from collections.abc import Callable
from typing import IO

from sandgate.client._commands import inputs
from sandgate.client._drive_files import ATTEMPTS
from sandgate.client._drive_files.pace import Pace
from sandgate.client._drive_files.remote import Remote
from sandgate.client._files import entry, local
from sandgate.client._files.counts import Counts
from sandgate.client._files.errors import Changed, Unreadable
from sandgate.client._http.connection import Value
from sandgate.client.errors import ApiError, Error

# From an offset and a most, to the bytes and whether they are the last.
Source = Callable[[int, int], tuple[bytes, bool]]


def file(remote: Remote, source: bytes, target: bytes, pace: Pace, counts: Counts) -> None:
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
                counts.copied(upload.send(version.read, start, pace, counts), resumed_at=start)
                return
            except Changed:
                upload.abandon()
                if not left:
                    raise


def stream(
    remote: Remote, source: IO[bytes], target: bytes, pace: Pace, counts: Counts, *, mode: int | None = None
) -> None:
    upload = _Upload(remote, target, uuid.uuid4().hex, time.time_ns(), mode)
    try:
        counts.copied(upload.send(_Window(source).read, 0, pace, counts))
    except (KeyboardInterrupt, asyncio.CancelledError):
        upload.abandon()  # no later run could go on with it
        raise


class _Window:
    """Keeps what has been read from a pipe until the Drive has it."""

    def __init__(self, source: IO[bytes]) -> None:
        self._source, self._start, self._held, self._ended = source, 0, bytearray(), False

    def read(self, offset: int, most: int) -> tuple[bytes, bool]:
        if not 0 <= offset - self._start <= len(self._held):
            raise Error(
                "the Drive lost part of the upload, and input cannot be read twice; send it again",
                reason="UploadLost",
            )
        del self._held[: offset - self._start]
        self._start = offset
        while not self._ended and len(self._held) <= most:
            try:
                more = self._source.read(min(1 << 20, most + 1 - len(self._held)))
            except OSError as error:
                raise Unreadable(b"the input", error) from error
            self._held += inputs.as_bytes(more)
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
        return self._remote.repeat(self._ask)

    def abandon(self) -> None:
        # If this fails, it is dropped after a day.
        with contextlib.suppress(Error):
            self._remote.once("DELETE", "upload", self._path, id=self._id)

    def send(self, read: Source, offset: int, pace: Pace, counts: Counts) -> int:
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
                self._put(data, offset, pace, counts, last=last)
            except Error as error:
                unsure = True
                self._remote.wait(self._judged(error, offset))
                continue
            offset += len(data)
            del data  # or two pieces would be held at once
            if offset > furthest or last:
                furthest = offset
                self._remote.retry.reset()
            if last:
                return offset

    def _put(self, data: bytes, offset: int, pace: Pace, counts: Counts, *, last: bool) -> None:
        def on_sent(count: int) -> None:
            counts.partial = offset + count

        whole = last and not offset
        query: dict[str, Value] = {} if whole else {"id": self._id, "offset": offset, "last": last or None}
        query |= self._attributes if last else {}
        pace.put(self._remote, "files" if whole else "upload", self._path, query, data, on_sent=on_sent)

    def _judged(self, error: Error, offset: int) -> Error:
        """A conflict passes if it was over the offset, as when a piece that seemed lost arrived late."""
        if isinstance(error, ApiError) and error.code == 409:
            try:
                if self._ask() != offset:
                    return ApiError(str(error), code=503)
            except Error as other:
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
