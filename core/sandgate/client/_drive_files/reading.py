"""Reading one version of a file, in as many requests as it takes."""

import re
import sys
import time
from collections.abc import Callable

from sandgate.client._drive_files.remote import Answer, Remote
from sandgate.client._files import entry
from sandgate.client._files.entry import Entry
from sandgate.client._files.errors import Changed
from sandgate.client.errors import ApiError, Error, Unreachable

RANGE_BYTES = 64 << 20
# On a slow link the reader hangs up and asks for the rest, long before the API server would.
REQUEST_SECONDS = 20


class Reading:
    def __init__(
        self,
        remote: Remote,
        path: bytes,
        *,
        known: Entry | None = None,
        offset: int = 0,
        end: int = sys.maxsize,
    ) -> None:
        """Without `known`, it is of whichever version answers first."""
        self._remote, self._path, self._offset, self._end = remote, path, offset, end
        self._etag = _quoted(known.etag) if known else None
        self._size = known.size if known else None

    def into(self, write: Callable[[bytes], object]) -> None:
        while self._size is None or self._offset < min(self._size, self._end):
            try:
                self._range(write)
            except Error as error:
                code = error.code if isinstance(error, ApiError) else None
                if code == 416 and self._size is None:
                    return  # the file ends before the first byte
                if code == 409 and self._size is None and "' is a " in str(error):
                    raise  # it is no file
                if code == 409 or (code in (404, 412, 416) and self._size is not None):
                    raise self._changed() from error
                self._remote.wait(error)

    def _range(self, write: Callable[[bytes], object]) -> None:
        start, deadline = self._offset, time.monotonic() + REQUEST_SECONDS
        headers = {"Range": f"bytes={start}-{max(start, min(start + RANGE_BYTES, self._end) - 1)}"}
        headers |= {"If-Match": self._etag} if self._etag else {}
        with self._remote.request("GET", "files", self._path, headers=headers) as answer:
            size = self._check(answer)
            for chunk in answer.chunks():
                if self._offset + len(chunk) > size:
                    raise entry.malformed()
                write(chunk[: max(0, self._end - self._offset)])
                self._offset += len(chunk)
                self._remote.retry.reset()
                if time.monotonic() > deadline:
                    return
        if self._offset == start < size:
            raise Unreachable("the cluster's answer was empty; try again")

    def _check(self, answer: Answer) -> int:
        """A proxy may drop `Range` or `If-Match`, so the answer must itself say what it is."""
        stated = (
            answer.header("Content-Range")
            if answer.status == 206
            else f"bytes 0-0/{answer.header('Content-Length')}"
        )
        match, etag = re.fullmatch(r"bytes (\d{1,19})-\d+/(\d{1,19})", stated or ""), answer.header("ETag")
        if not (match and etag):
            raise entry.malformed()
        if self._size is None:
            self._etag, self._size = _quoted(etag), int(match[2])
        if (self._etag, self._size) != (_quoted(etag), int(match[2])):
            raise self._changed()
        if int(match[1]) != self._offset:
            raise entry.malformed()
        return self._size

    def _changed(self) -> Changed:
        return Changed(
            f"{self._remote.shown(self._path)} changed while it was read; try again when nothing writes it"
        )


def _quoted(etag: str) -> str:
    return '"' + etag.strip('"') + '"'
