"""Sending small files, symlinks and directories many to a request."""

import collections
import contextlib
import stat
import tarfile

from sandgate_cli.drive.api import paths
from sandgate_cli.drive.api.reading import Changed
from sandgate_cli.drive.api.remote import Remote
from sandgate_cli.drive.transfer import local, upload
from sandgate_cli.drive.transfer.local import Item
from sandgate_cli.drive.transfer.pace import Pace
from sandgate_cli.drive.transfer.tally import Tally
from sandgate_cli.failure import Failure

# An entry costs the server time whatever its size. This keeps a batch to 2,048 of them.
_ENTRY_WEIGHT = 16 << 10
_LARGEST = 4 << 20


class Batches:
    def __init__(self, remote: Remote, pace: Pace, tally: Tally) -> None:
        self._remote, self._pace, self._tally = remote, pace, tally
        self._waiting: collections.deque[Item] = collections.deque()
        self._weight = 0

    def add(self, item: Item) -> None:
        self._waiting.append(item)
        self._weight += _weight(item)
        while self._weight >= self._pace.size:
            self._send()

    def finish(self) -> None:
        while self._waiting:
            self._send()

    def _send(self) -> None:
        if self._is_big(self._waiting[0]):
            self._send_alone(self._take())
            return
        taken, data = self._pack()
        if not taken:
            return
        try:
            self._pace.put(self._remote, "tar", paths.ROOT, {}, data, weight=sum(map(_weight, taken)))
        except Failure as error:
            self._remote.patience.bear(error)
            # To be packed again, in smaller batches.
            self._waiting.extendleft(reversed(taken))
            self._weight += sum(map(_weight, taken))
            return
        self._remote.patience.advanced()
        for item in taken:
            if not stat.S_ISDIR(item.status.st_mode):
                self._tally.copied(item.size)

    def _pack(self) -> tuple[list[Item], bytes]:
        taken: list[Item] = []
        blocks: list[bytes] = []
        room = self._pace.size
        while self._waiting and not self._is_big(item := self._waiting[0]):
            if taken and _weight(item) > room:
                break
            try:
                blocks += _member(item)
            except (Changed, local.Unreadable):
                # Alone it is tried again, and reported. Its place in the order stays.
                if not taken:
                    self._send_alone(self._take())
                break
            taken.append(self._take())
            room -= _weight(item)
        return taken, b"".join([*blocks, bytes(2 * tarfile.BLOCKSIZE)])

    def _send_alone(self, item: Item) -> None:
        try:
            upload.file(self._remote, item.source, item.target, self._pace, self._tally)
        except (Changed, local.Unreadable) as error:
            self._tally.fault(str(error))

    def _is_big(self, item: Item) -> bool:
        return item.size > min(_LARGEST, self._pace.size)

    def _take(self) -> Item:
        self._weight -= _weight(self._waiting[0])
        return self._waiting.popleft()


def _weight(item: Item) -> int:
    return item.size + _ENTRY_WEIGHT


def _member(item: Item) -> list[bytes]:
    info, data = tarfile.TarInfo(_text(item.target[1:])), b""
    if item.link is not None:
        info.type, info.linkname = tarfile.SYMTYPE, _text(item.link)
    elif stat.S_ISDIR(item.status.st_mode):
        info.type = tarfile.DIRTYPE
    else:
        with contextlib.closing(local.Version(item.source)) as version:
            if local.identity(version.status) != local.identity(item.status):
                raise local.changed(item.source)
            data, _ = version.read(0, item.size)
    info.size, info.mode = len(data), local.mode(item.status)
    # As text, since a float would lose the nanoseconds.
    seconds, nanoseconds = divmod(abs(item.status.st_mtime_ns), 10**9)
    info.pax_headers = {"mtime": f"{'-' * (item.status.st_mtime_ns < 0)}{seconds}.{nanoseconds:09}"}
    header = info.tobuf(tarfile.PAX_FORMAT, "utf-8", "surrogateescape")
    return [header, data, bytes(-len(data) % tarfile.BLOCKSIZE)]


def _text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")
