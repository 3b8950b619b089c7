"""How a mount of the same open Drive learns of the file API's changes. Paths start at the Drive's root."""

from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi.paths import Path

DEFAULT_OWNER = 1000


class ChangeListener:
    """This base class is for a Drive that nobody has mounted. No method may wait for the store."""

    def owner_of(self, directory: rows.Inode) -> tuple[int, int]:
        """The uid and gid of the directory, and so of what is made in it."""
        if directory.ino == rows.ROOT:
            return DEFAULT_OWNER, DEFAULT_OWNER
        return directory.uid, directory.gid

    def is_pinned(self, path: Path) -> bool:
        """Whether this directory must not be moved or removed."""
        return False

    def before_unlink(self, path: Path, inode: rows.Inode) -> None:
        """The inode is about to lose this name, and get no other."""

    def name_changed(self, parent: int, path: Path, *inodes: rows.Inode | None) -> None:
        """The name has been made, removed or replaced. `inodes` had it before, or have it now."""

    def directory_moved(self, path: Path) -> None:
        """The directory that was at this path has moved, with everything in it."""

    def attributes_changed(self, inode: rows.Inode) -> None:
        """The inode's mode, owner or times have changed."""
