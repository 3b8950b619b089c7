"""What a caller may see and write in a folder, and which paths they have chosen."""

from typing import NamedTuple

from sandgate.rules import policy
from sandgate.rules.policy import Level
from sandgate_agent.changes import folders, jobs
from sandgate_agent.drive.format import rows


class Place(NamedTuple):
    """A path, and the positions of the rules and of the globs there."""

    path: bytes
    rules: policy.Position
    globs: policy.Position

    def child(self, name: bytes) -> "Place":
        return Place(self.path + b"/" + name, self.rules.child(name), self.globs.child(name))


class Bounds:
    """It is for one thread, as a compiled policy is."""

    def __init__(self, limits: jobs.Limits) -> None:
        self.folder, self.mount = limits.folder, limits.mount
        self._shown_as, selection = limits.shown_as.encode(), limits.selection
        self._rules = policy.Policy(limits.layers or (), mount_path=limits.shown_as or "/")
        globs = policy.Policy(selection.layers(limits.mount), mount_path="/")
        self.top = Place(b"", self._rules.root, globs.at(self._shown_as))
        # In a mount, a file has the access of its strictest name.
        self.judges_links = limits.layers is not None and (
            self.folder != "/" or not self.top.rules.all_writable
        )
        self._paths = None if selection.paths is None else {each.raw.rstrip(b"/") for each in selection.paths}
        self._above_paths: set[bytes] = set()
        for path in self._paths or ():
            while path and path not in self._above_paths:
                self._above_paths.add(path)
                path = folders.parent_of(path)

    def shown(self, path: bytes) -> bytes:
        return self._shown_as + path or b"/"

    def place(self, path: bytes) -> Place:
        place = self.top
        for name in path.split(b"/")[1:]:
            place = place.child(name)
        return place

    def is_chosen(self, place: Place) -> bool:
        listed = self._paths is None or self._shown_as + place.path in self._paths
        return listed and place.globs.verdict.level is Level.WRITE

    def may_lead_to_chosen(self, place: Place) -> bool:
        listed = self._paths is None or not place.path or self._shown_as + place.path in self._above_paths
        return listed and place.globs.verdict.level is not Level.DENY

    def level_of(self, folder: folders.Folder, inode: rows.Inode | None) -> Level:
        """The strictest verdict on the names that an inode has in that commit."""
        if inode is None or not self.judges_links:
            return Level.WRITE
        levels = (
            Level.DENY if path is None else self._rules.at(self._shown_as + path).verdict.level
            for path in folder.paths_of(inode)
        )
        return min(levels, default=Level.WRITE)
