"""Judges the names that the kernel holds by the table of them, which takes no look-up in the Drive."""

import array
import contextlib
from collections.abc import Mapping

from sandgate.rules.policy import Level, Position
from sandgate_agent.drive.base import errors
from sandgate_agent.fuse.cache import inode_table
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.volume import Volume
from sandgate_agent.vfs import drive_tree

_MOST_DIRECTORIES = 100_000
_MOST_TEXTS = 48  # to search for more takes longer than to judge every name


class Sorter:
    """Sorts out the inodes that are no longer to be seen, and those that the Drive has to be asked about.

    With `skim`, it passes over the buckets in which no name could bring about a denial. If a directory's
    could, anything may be denied: it then sets `needs_all`, and its result does not count.
    """

    def __init__(self, server: Server, volume: Volume, *, skim: bool) -> None:
        self.denied, self.unsure = array.array("Q"), array.array("Q")
        # Beneath a denied directory. Dropping that one's name frees most of these.
        self.beneath = array.array("Q")
        self._inodes, self._volume = server.cache.inodes, volume
        # An open file can gain a name without the kernel's asking about it.
        self._open = {each.ino for each in server.handles.open.values()}
        self._positions: dict[int, Position | None] = {}
        self._valid_for: object = None
        self.needs_all = False
        self._open_buckets = {ino >> inode_table.BUCKET_BITS for ino in self._open}
        tree = volume.tree
        texts = tree.rules.denied_texts if skim and isinstance(tree, drive_tree.DriveTree) else None
        self._texts = None if texts is None or len(texts) > _MOST_TEXTS else (*texts, *inode_table.NAMELESS)

    def wants(self, first: int, packed: bytes) -> bool:
        if self._texts is None or not self._volume.is_current(first):
            return self._volume.owns(first)
        return first >> inode_table.BUCKET_BITS in self._open_buckets or any(
            map(packed.__contains__, self._texts)
        )

    def add(self, first: int, bucket: Mapping[int, inode_table.CachedInode]) -> None:
        volume, tree, root = self._volume, self._volume.tree, self._volume.root_ino
        if not bucket:
            return
        if not volume.is_current(first) or not isinstance(tree, drive_tree.DriveTree):
            self._add_without_rules(bucket, is_current=volume.is_current(first))
            return
        if self._valid_for is not tree.guard.layout or len(self._positions) > _MOST_DIRECTORIES:
            self._positions, self._valid_for = {root: tree.guard.at_top().position}, tree.guard.layout
        if texts := self._texts:
            names = (known.name for ino, known in bucket.items() if known.directory and ino != root)
            self.needs_all |= any(not name or any(map(name[1].__contains__, texts)) for name in names)
        positions, is_open, read = self._positions, self._open, Level.READ
        for ino, known in bucket.items():
            name = known.name
            parent = name and (positions.get(name[0]) or self._position(tree, name[0]))
            if name is None or not parent or ino in is_open:
                if ino != root:
                    self.unsure.append(ino)
            elif (level := parent.child(name[1]).verdict.level) < read and not (level and known.directory):
                (self.denied if parent.verdict.level or name[0] == root else self.beneath).append(ino)

    def _add_without_rules(self, bucket: Mapping[int, inode_table.CachedInode], *, is_current: bool) -> None:
        """For inodes of a tree that is no Drive's, or of an earlier tree, which all have to go."""
        root = self._volume.root_ino
        for ino, known in bucket.items():
            if ino == root:
                continue
            if is_current:
                self.unsure.append(ino)
            elif known.name is None or known.name[0] == root:
                self.denied.append(ino)
            else:
                self.beneath.append(ino)

    def _position(self, tree: drive_tree.DriveTree, ino: int) -> Position | None:
        """Of a directory. One that has been moved behind the kernel's back has no name in the table."""
        names: dict[int, bytes] = {}
        while ino not in self._positions:
            known = self._inodes.get(ino)
            if known and known.name and ino not in names:
                names[ino], ino = known.name[1], known.name[0]
                continue
            self._positions[ino] = None
            with contextlib.suppress(errors.DriveError, errors.WouldBlock):
                self._positions[ino] = tree.guard.of_directory(self._volume.tree_number(ino)).position
        position = self._positions[ino]
        for ino, name in reversed(names.items()):
            position = self._positions[ino] = position and position.child(name)
        return position
