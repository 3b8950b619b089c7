"""Whoever else uses the open Drive, and has to hear of the API's changes. Paths start at the Drive's root."""

from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi.paths import Path

DEFAULT_OWNER = 1000


class ChangeListener:
    """This one is for a Drive that nobody has mounted. No method may wait for the store."""

    def owner(self, directory: rows.Inode) -> tuple[int, int]:
        """The uid and gid of the directory, and so of what is made in it."""
        if directory.ino == rows.ROOT:
            return DEFAULT_OWNER, DEFAULT_OWNER
        return directory.uid, directory.gid

    def pins(self, path: Path) -> bool:
        """Whether this directory has to stay where it is."""
        return False

    def losing(self, path: Path, inode: rows.Inode) -> None:
        """The inode is about to lose this name, and get no other."""

    def renamed(self, parent: int, path: Path, *inodes: rows.Inode | None) -> None:
        """The name has been made, removed or replaced. The inodes had it, or have it."""

    def moved_directory(self, path: Path) -> None:
        """All that was beneath this path is elsewhere now."""

    def altered(self, inode: rows.Inode) -> None:
        """Its attributes have changed."""
