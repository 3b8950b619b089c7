"""One folder of one commit, by path. No symlink is followed."""

from sandgate_agent.drive.format import rows
from sandgate_agent.drive.tree.stored import StoredTree, is_directory


class Folder:
    """`top` is None if the commit has no such folder, which then counts as empty."""

    def __init__(self, tree: StoredTree, path: str) -> None:
        self.tree = tree
        self.names = tuple(name for name in path.encode().split(b"/") if name)
        top = tree.inode(rows.ROOT)
        for name in self.names:
            top = tree.child(top, name)
        self.top = top if is_directory(top) else None
        self._directories: dict[bytes, rows.Inode | None] = {b"": self.top}
        self._paths: dict[int, bytes | None] = {rows.ROOT: None} | ({self.top.ino: b""} if self.top else {})

    def at(self, path: bytes) -> rows.Inode | None:
        names = []
        while path not in self._directories:
            path, _, name = path.rpartition(b"/")
            names.append(name)
        inode = self._directories[path]
        while names:
            path += b"/" + (name := names.pop())
            inode = self.tree.child(inode, name)
            if names:
                self._directories[path] = inode
        return inode

    def paths_of(self, inode: rows.Inode) -> list[bytes | None]:
        """Each of its names. None stands for one outside the folder."""
        if self.top and inode.ino == self.top.ino:
            return [b""]
        found = ((self._path_of(parent), name) for parent, name in self.tree.links(inode))
        return [None if directory is None else directory + b"/" + name for directory, name in found]

    def _path_of(self, directory: int) -> bytes | None:
        below = []
        while directory not in self._paths:
            inode = self.tree.inode(directory)
            assert inode is not None
            below.append(inode)
            directory = inode.parent
        path = self._paths[directory]
        for inode in reversed(below):
            path = self._paths[inode.ino] = None if path is None else path + b"/" + inode.name
        return path


def parent_of(path: bytes) -> bytes:
    return path.rpartition(b"/")[0]
