"""Fetching one file in ranges. The old one stays until the new one is whole."""

from sandgate_cli.drive.api import entry
from sandgate_cli.drive.api.entry import Entry
from sandgate_cli.drive.api.reading import Changed, Reading
from sandgate_cli.drive.api.remote import Remote
from sandgate_cli.drive.transfer import ATTEMPTS
from sandgate_cli.drive.transfer.landing import Landing
from sandgate_cli.drive.transfer.tally import Tally

# Up to this a file is held in memory, and may come in a tar.
SMALL = 1 << 20


def file(remote: Remote, found: Entry, landing: Landing, path: bytes, tally: Tally) -> None:
    for left in reversed(range(ATTEMPTS)):
        try:
            (_small if found.size <= SMALL else _big)(remote, found, landing, path, tally)
            return
        except Changed as error:
            now = remote.find(found.path)
            if now is None or now.type != entry.FILE:
                raise Changed(f"{remote.shown(found.path)} was removed during the copy") from error
            if not left:
                raise
            found = now


def _small(remote: Remote, found: Entry, landing: Landing, path: bytes, tally: Tally) -> None:
    data = bytearray()
    Reading(remote, found.path, known=found).into(data.extend)
    landing.small_file(path, found, bytes(data))
    tally.copied(found.size)


def _big(remote: Remote, found: Entry, landing: Landing, path: bytes, tally: Tally) -> None:
    version = ascii(
        (remote.cluster.identity, remote.drive, found.path, found.etag, found.size, found.mtime_ns)
    )
    with landing.big_file(path, found, version=version) as partial:
        start = tally.partial = partial.tell()

        def write(data: bytes) -> None:
            tally.partial += partial.write(data)

        Reading(remote, found.path, known=found, offset=start).into(write)
    tally.copied(found.size, resumed_at=start)
