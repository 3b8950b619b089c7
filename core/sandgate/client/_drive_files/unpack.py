"""Fetching a run of small files in one tar.

A name in the tar is only looked up among those that were listed, and never used as a path.
"""

import decimal
import io
import tarfile
import time
from collections.abc import Iterator, Sequence

from sandgate.client._drive_files import reading
from sandgate.client._drive_files.remote import Answer, Remote
from sandgate.client._files import paths
from sandgate.client._files.entry import Entry

_HEADER_BYTES = 16 << 10
# For what lies between the wanted files, such as directories.
_SLACK_BYTES = 4 << 20


def fetch(
    remote: Remote, directory: bytes, after: bytes | None, wanted: Sequence[Entry]
) -> Iterator[tuple[int, bytes]]:
    """Indexes into `wanted`, rising, with the content. It leaves out what has changed, and may stop early."""
    indexes = {paths.beneath(directory, each.path): index for index, each in enumerate(wanted)}
    allowance = _SLACK_BYTES + sum(each.size + _HEADER_BYTES for each in wanted)
    last = -1
    with remote.request("GET", "tar", directory, {"after": after}) as answer:
        try:
            with tarfile.open(fileobj=_Limited(answer, allowance), mode="r|", encoding="utf-8") as archive:
                for member in archive:
                    index = indexes.get(member.name.encode(errors="surrogateescape").removeprefix(b"./"), -1)
                    if index <= last:
                        continue
                    last = index
                    if _is_as_listed(member, wanted[index]) and (content := archive.extractfile(member)):
                        yield index, content.read()
                    if index == len(wanted) - 1:
                        return
        except (tarfile.TarError, ArithmeticError, IndexError, RecursionError, ValueError):
            return  # what is missing is asked for again


def _is_as_listed(member: tarfile.TarInfo, found: Entry) -> bool:
    mtime_ns = int(decimal.Decimal(member.pax_headers.get("mtime", member.mtime)) * 10**9)
    return (
        member.isreg() and not member.issparse() and (member.size, mtime_ns) == (found.size, found.mtime_ns)
    )


class _Limited(io.RawIOBase):
    """Ends after so many bytes or seconds. The tar itself runs on to the end of the directory."""

    def __init__(self, answer: Answer, allowance: int) -> None:
        self._answer, self._left = answer, allowance
        self._deadline = time.monotonic() + reading.REQUEST_SECONDS

    def read(self, size: int = -1) -> bytes:
        if self._left <= 0 or time.monotonic() > self._deadline or not (data := self._answer.read(size)):
            # At a plain end, tarfile would go on skipping through whatever size a header claims.
            raise tarfile.ReadError
        self._left -= len(data)
        return data
