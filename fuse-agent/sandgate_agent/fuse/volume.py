"""One fixed directory of a connection: its inode numbers, and the tree that is behind it now.

The kernel's number for an inode (`ino`) is the volume's slot, a generation, and 48 bits of the tree's own
`number`. The generation is 0 unless the kernel still holds inodes of an earlier tree, whose open files must
never read from this one. The directory itself is bind-mounted into a pod, so its number never changes.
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
GENERATIONS = 4
SLOT_SHIFT = NUMBER_BITS + 2
SLOTS = 64
_NUMBER_MASK = (1 << NUMBER_BITS) - 1


class Volume:
    """Translates between the kernel's inode numbers and those of the current tree."""

    def __init__(self, slot: int, tree: trees.Tree, log_entry: resume_entries.Append) -> None:
        self.slot = slot
        self.directory = ""  # its name in the connection's root
        self.root_ino = slot << SLOT_SHIFT | trees.ROOT
        self.tree = tree
        self.uid = self.gid = 0
        self.last_paths = last_paths.LastPaths(slot, log_entry)
        self.ino_base = slot << SLOT_SHIFT

    def tree_number(self, ino: int) -> int:
        """Raises ESTALE for an inode of an earlier tree."""
        if ino & ~_NUMBER_MASK != self.ino_base and ino != self.root_ino:
            raise trees.stale()
        return ino & _NUMBER_MASK

    def kernel_ino(self, number: int) -> int:
        return self.root_ino if number == trees.ROOT else self.ino_base | number

    def is_current(self, ino: int) -> bool:
        return ino & ~_NUMBER_MASK == self.ino_base

    def owns(self, ino: int) -> bool:
        return ino >> SLOT_SHIFT == self.slot

    def replace_tree(self, tree: trees.Tree, *, cached: Iterator[int]) -> None:
        """Give the new tree a generation that none of the `cached` inodes has."""
        busy = {ino >> NUMBER_BITS for ino in cached if self.owns(ino) and ino != self.root_ino}
        first = self.root_ino >> NUMBER_BITS
        free = [generation for generation in range(first, first + GENERATIONS) if generation not in busy]
        if free:
            self.ino_base = free[0] << NUMBER_BITS
        elif type(tree) is not trees.Tree:  # the base class has no inodes to confuse
            raise ValueError(
                f"files of {GENERATIONS} earlier Drives are still open here; close them, and try again"
            )
        self.tree = tree


class ConnectionRoot(trees.Tree):
    """The directory that lists a connection's volumes. Its slot is 0, so its numbers are the kernel's."""

    caches_misses = False

    def __init__(self) -> None:
        self.volumes: dict[bytes, Volume] = {}

    def lookup(self, parent: int, name: bytes, caller: trees.Caller) -> rows.Inode | None:
        volume = self.volumes.get(name)
        return replace(volume.tree.getattr(trees.ROOT, caller), ino=volume.root_ino) if volume else None

    def directory(self, number: int, caller: trees.Caller | None) -> rows.Inode:
        return trees.bare_inode(trees.ROOT, stat.S_IFDIR | 0o755)

    def entries(self, number: int, offset: int, end: int | None) -> Iterator[reports.DirEntry]:
        for position, (name, volume) in enumerate(self.volumes.items(), start=rows.FIRST_OFFSET):
            if position > offset:
                inode = volume.tree.getattr(trees.ROOT, None)
                yield reports.DirEntry(name, position, replace(inode, ino=volume.root_ino))
