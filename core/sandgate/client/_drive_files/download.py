"""Fetching one file in ranges. The old one stays until the new one is whole."""

from sandgate.client._drive_files import ATTEMPTS
from sandgate.client._drive_files.reading import Reading
from sandgate.client._drive_files.remote import Remote
from sandgate.client._files import entry
from sandgate.client._files.counts import Counts
from sandgate.client._files.entry import Entry
from sandgate.client._files.errors import Changed
from sandgate.client._files.local_writer import LocalWriter

# Up to this a file is held in memory, and may come in a tar.
SMALL = 1 << 20


def file(remote: Remote, found: Entry, writer: LocalWriter, path: bytes, counts: Counts) -> None:
    for left in reversed(range(ATTEMPTS)):
        try:
            (_small if found.size <= SMALL else _big)(remote, found, writer, path, counts)
            return
        except Changed as error:
            now = remote.find(found.path)
            if now is None or now.type != entry.FILE:
                raise Changed(f"{remote.shown(found.path)} was removed during the copy") from error
            if not left:
                raise
            found = now


def _small(remote: Remote, found: Entry, writer: LocalWriter, path: bytes, counts: Counts) -> None:
    data = bytearray()
    Reading(remote, found.path, known=found).into(data.extend)
    writer.small_file(path, found, bytes(data))
    counts.copied(found.size)


def _big(remote: Remote, found: Entry, writer: LocalWriter, path: bytes, counts: Counts) -> None:
    version = ascii((remote.identity, remote.drive, found.path, found.etag, found.size, found.mtime_ns))
    with writer.big_file(path, found, version=version) as partial:
        start = counts.partial = partial.tell()

        def write(data: bytes) -> None:
            counts.partial += partial.write(data)

        Reading(remote, found.path, known=found, offset=start).into(write)
    counts.copied(found.size, resumed_at=start)
