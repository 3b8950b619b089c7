"""One fixed directory of a connection: its inode numbers, and the tree that is behind it now.

An inode number is the volume's slot, an era, and 48 bits of the tree's own number. The era is 0 unless the
kernel still holds inodes of an earlier tree, whose open files must never read from this one. The
directory itself is bind-mounted into a pod, so its number never changes.
"""

import stat
from collections.abc import Iterator

from msgspec.structs import replace

from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops import reports
from sandgate_agent.protocol import resume_entries
from sandgate_agent.vfs import last_paths
from sandgate_agent.vfs import tree as trees

NUMBER_BITS = 48
ERAS = 4
SLOT_SHIFT = NUMBER_BITS + 2
SLOTS = 64
_NUMBER_MASK = (1 << NUMBER_BITS) - 1


class Volume:
    def __init__(self, slot: int, tree: trees.Tree, note: resume_entries.Note) -> None:
        self.slot = slot
        self.top = slot << SLOT_SHIFT | trees.ROOT
        self.tree = tree
        self.uid = self.gid = 0
        self.last_paths = last_paths.LastPaths(slot, note)
        self.base = slot << SLOT_SHIFT

    def number(self, ino: int) -> int:
        """The tree's number for one of the kernel's."""
        if ino & ~_NUMBER_MASK != self.base and ino != self.top:
            raise trees.gone()
        return ino & _NUMBER_MASK

    def ino(self, number: int) -> int:
        return self.top if number == trees.ROOT else self.base | number

    def owns(self, ino: int) -> bool:
        return ino >> SLOT_SHIFT == self.slot

    def swap(self, tree: trees.Tree, *, cached: Iterator[int]) -> None:
        busy = {ino >> NUMBER_BITS for ino in cached if self.owns(ino) and ino != self.top}
        first = self.top >> NUMBER_BITS
        free = [era for era in range(first, first + ERAS) if era not in busy]
        if free:
            self.base = free[0] << NUMBER_BITS
        elif type(tree) is not trees.Tree:  # which has no inodes to confuse
            raise ValueError(f"files of {ERAS} earlier Drives are still open here; close them, and try again")
        self.tree = tree


class Index(trees.Tree):
    """The root of a connection with several volumes. Its slot is 0, so it deals in the kernel's numbers."""

    caches_misses = False

    def __init__(self) -> None:
        self.volumes: dict[bytes, Volume] = {}

    def lookup(self, parent: int, name: bytes, caller: trees.Caller) -> rows.Inode | None:
        volume = self.volumes.get(name)
        return replace(volume.tree.getattr(trees.ROOT, caller), ino=volume.top) if volume else None

    def directory(self, number: int, caller: trees.Caller | None) -> rows.Inode:
        return trees.bare_inode(trees.ROOT, stat.S_IFDIR | 0o755)

    def entries(self, number: int, offset: int, end: int | None) -> Iterator[reports.DirEntry]:
        for position, (name, volume) in enumerate(self.volumes.items(), start=rows.FIRST_OFFSET):
            if position > offset:
                inode = volume.tree.getattr(trees.ROOT, None)
                yield reports.DirEntry(name, position, replace(inode, ino=volume.top))
