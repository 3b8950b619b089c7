"""Sending small files, symlinks and directories many to a request."""

import collections
import stat
import tarfile

from sandgate.client._drive_files import upload
from sandgate.client._drive_files.pace import Pace
from sandgate.client._drive_files.remote import Remote
from sandgate.client._files import local, paths
from sandgate.client._files.counts import Counts
from sandgate.client._files.errors import Changed, Unreadable
from sandgate.client._files.local import Item
from sandgate.client.errors import Error

# An entry costs the server time whatever its size. This keeps a batch to 2,048 of them.
_ENTRY_WEIGHT = 16 << 10
_LARGEST = 4 << 20


class Batches:
    def __init__(self, remote: Remote, pace: Pace, counts: Counts) -> None:
        self._remote, self._pace, self._counts = remote, pace, counts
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
        except Error as error:
            self._remote.wait(error)
            # To be packed again, in smaller batches.
            self._waiting.extendleft(reversed(taken))
            self._weight += sum(map(_weight, taken))
            return
        self._remote.retry.reset()
        for item in taken:
            if not stat.S_ISDIR(item.status.st_mode):
                self._counts.copied(item.size)

    def _pack(self) -> tuple[list[Item], bytes]:
        taken: list[Item] = []
        blocks: list[bytes] = []
        room = self._pace.size
        while self._waiting and not self._is_big(item := self._waiting[0]):
            if taken and _weight(item) > room:
                break
            try:
                blocks += _member(item)
            except (Changed, Unreadable):
                # Alone it is tried again, and reported. Its place in the order stays.
                if not taken:
                    self._send_alone(self._take())
                break
            taken.append(self._take())
            room -= _weight(item)
        return taken, b"".join([*blocks, bytes(2 * tarfile.BLOCKSIZE)])

    def _send_alone(self, item: Item) -> None:
        try:
            upload.file(self._remote, item.source, item.target, self._pace, self._counts)
        except (Changed, Unreadable) as error:
            self._counts.fault(error)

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
        data = local.content(item)
    info.size, info.mode = len(data), local.mode(item.status)
    # As text, since a float would lose the nanoseconds.
    seconds, nanoseconds = divmod(abs(item.status.st_mtime_ns), 10**9)
    info.pax_headers = {"mtime": f"{'-' * (item.status.st_mtime_ns < 0)}{seconds}.{nanoseconds:09}"}
    header = info.tobuf(tarfile.PAX_FORMAT, "utf-8", "surrogateescape")
    return [header, data, bytes(-len(data) % tarfile.BLOCKSIZE)]


def _text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")
