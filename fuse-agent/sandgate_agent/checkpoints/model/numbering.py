"""Giving an overlay's changes inode numbers. A path keeps the number that it has in the base."""

import array
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

from sandgate_agent.checkpoints.model import packed
from sandgate_agent.drive.format import rows


class BaseNames:
    """The entries of the base's directories, packed."""

    def __init__(self, next_inode: int = rows.ROOT + 1) -> None:
        self.next_inode = next_inode
        self._folders: dict[int, tuple[bytearray, array.array[int]]] = {}

    def add(self, folder: int, name: bytes, ino: int) -> None:
        """In the order of their keys. An entry that no sound commit has is left out."""
        if rows.ROOT < ino < self.next_inode and b"/" not in name:
            if folder not in self._folders:
                self._folders[folder] = bytearray(), array.array("Q")
            names, numbers = self._folders[folder]
            names += name + b"/"
            numbers.append(ino)

    def of(self, folder: int) -> tuple[list[bytes], Sequence[int]]:
        if folder not in self._folders:
            return [], ()
        names, numbers = self._folders[folder]
        return bytes(names).split(b"/")[:-1], numbers


class Numbered(NamedTuple):
    """A directory, with its own number, its parent's and its entries'."""

    folder: packed.Folder
    ino: int
    parent: int
    runs: tuple[bytes, ...]  # for each run, what `unpack` takes
    folders: bytes


def unpack(numbers: bytes) -> Sequence[int]:
    return memoryview(numbers).cast("Q")


class Numbering:
    """Every directory with its numbers, and the totals of the commit."""

    def __init__(self, top: packed.Folder, base: BaseNames) -> None:
        self.folders: list[Numbered] = []
        self.next_inode, self.used_bytes = base.next_inode, 0
        self._taken = {rows.ROOT}
        self._linked: dict[bytes, int] = {}
        waiting = [(top, rows.ROOT, 0, rows.ROOT)]
        while waiting:
            folder, ino, parent, was = waiting.pop()
            before = base.of(was)
            runs = tuple(self._number_run(run, _look_up(run.names(), *before)) for run in folder.runs)
            old = _look_up([each.name for each in folder.folders], *before)
            new = array.array("Q", map(self._take, old))
            self.folders.append(Numbered(folder, ino, parent, runs, new.tobytes()))
            self.used_bytes += folder.record().xattr_bytes
            waiting += reversed(list(zip(folder.folders, new, [ino] * len(new), old, strict=True)))
        self.inodes = len(self._taken)
        del self._taken, self._linked  # they are larger than the result

    def _number_run(self, run: packed.Run, old: list[int]) -> bytes:
        self.used_bytes += run.used_bytes
        links, new = run.links(), array.array("Q")
        for index, ino in enumerate(old):
            if index not in links:
                new.append(self._take(ino))
                continue
            identity, used_bytes = links[index]
            if identity in self._linked:
                self.used_bytes -= used_bytes
            else:
                self._linked[identity] = self._take(ino)
            new.append(self._linked[identity])
        return new.tobytes()

    def _take(self, ino: int) -> int:
        if not ino or ino in self._taken:
            ino = self.next_inode
            self.next_inode += 1
        self._taken.add(ino)
        return ino


def _look_up(wanted: list[bytes], names: list[bytes], numbers: Sequence[int]) -> list[int]:
    """0 for a new name. Both lists are sorted."""
    start = bisect_left(names, wanted[0]) if wanted else 0
    if names[start : start + len(wanted)] == wanted:
        return list(numbers[start : start + len(wanted)])
    places = ((name, bisect_left(names, name, start)) for name in wanted)
    return [numbers[at] if at < len(names) and names[at] == name else 0 for name, at in places]
