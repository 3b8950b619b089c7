"""Finds an inode's path as the sandbox sees it, and the rules' verdict on that path.

Most requests carry an inode and no name. The engine knows every inode's names, so locations are only a cache.
The guard is replaced whenever the rules or a reader's commit change.
"""

import errno
import stat
from collections.abc import Mapping

import msgspec
from msgspec.structs import replace

from sandgate.rules import policy, types
from sandgate_agent.drive import api
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.vfs import scope as scopes

CACHE_BYTES = 4 << 20
_LOCATION_BYTES = 200

GRANT_LAYER = "drive"
_READ = policy.Level.READ
_OUTSIDE = policy.Policy([types.Layer(GRANT_LAYER, ())], mount_path="/").root


class Location(msgspec.Struct, frozen=True, gc=False):
    """A path, the verdict on it, and the rule matcher's position there, from which children are matched."""

    path: bytes
    verdict: policy.Verdict
    position: policy.Position

    def child(self, name: bytes) -> "Location":
        position = self.position.child(name)
        return Location(self.path + b"/" + name, position.verdict, position)

    def is_visible(self, inode: rows.Inode) -> bool:
        level = self.verdict.level
        return level >= _READ or (level is policy.Level.PASS and stat.S_ISDIR(inode.mode))


class Guard:
    """Locates inodes under one set of rules. `restricts` is False if everything is writable."""

    def __init__(
        self, drive: api.Drive, rules: policy.Policy, scope: scopes.Scope, last_paths: Mapping[int, bytes]
    ) -> None:
        """`last_paths` locates the files that are still in use but have lost their names."""
        self.restricts = bool(scope) or not rules.root.all_writable
        self._drive = drive
        self._rules = rules
        self._scope = scope
        self._last_paths = last_paths
        self._root: int | None = None
        self._locations: dict[int, Location] = {}
        self._bytes_left = CACHE_BYTES
        self._evictions = rules.evictions
        self.layout = object()  # another one whenever a directory may have moved

    def root(self) -> int:
        """The engine's number for the root of the mount, or `scope.MISSING`."""
        if self._root is None:
            self._root = scopes.find(self._drive, self._scope)
        return self._root

    def at_path(self, path: bytes) -> Location:
        position = self._rules.at(path)
        return Location(path, position.verdict, position)

    def at_top(self) -> Location:
        return self.at_path(self._rules.mount_path)

    def of_directory(self, number: int) -> Location:
        return self._locations.get(number) or self.remember(number, self._find_directory(number))

    def cached(self, number: int) -> Location | None:
        """What `of_inode` would return, if it is cached. This saves fetching the inode."""
        return self._locations.get(number)

    def of_inode(self, inode: rows.Inode) -> Location:
        """Of an inode with several names, the location with the strictest verdict."""
        return self._locations.get(inode.ino) or self.remember(inode.ino, self._find(inode))

    def of_name(self, location: Location, inode: rows.Inode) -> Location:
        """The location of one name, with the strictest verdict among all the inode's names."""
        if self.restricts and inode.nlink > 1 and not stat.S_ISDIR(inode.mode):
            strictest = self.of_inode(inode).verdict
            if strictest.level < location.verdict.level:
                return replace(location, verdict=strictest)
        return location

    def evict(self, number: int) -> None:
        """Call when the inode's names have changed."""
        self._locations.pop(number, None)

    def evict_all(self) -> None:
        """Call when a directory has moved."""
        self.layout = object()
        self._clear()

    def _clear(self) -> None:
        self._locations.clear()
        self._bytes_left, self._evictions = CACHE_BYTES, self._rules.evictions

    def _find(self, inode: rows.Inode) -> Location:
        last_path = self._last_paths.get(inode.ino)
        if last_path and not inode.nlink:
            return self.at_path(last_path)
        if stat.S_ISDIR(inode.mode):
            return self._find_directory(inode.ino)
        links = self._drive.links(inode.ino) if self.restricts and inode.nlink > 1 else []
        try:
            if links:
                locations = [self.of_directory(at).child(name) for at, name in links]
                strictest = min(locations, key=lambda location: location.verdict.level)
            else:
                locations = [strictest := self.of_directory(inode.parent).child(inode.name)]
        except errors.Refused as error:
            if last_path and error.errno == errno.ESTALE:  # the writer deleted its directory too
                return self.at_path(last_path)
            raise
        if strictest.position is _OUTSIDE:
            # The sandbox must not learn names outside its grant, even from its audit records.
            inside = (location.path for location in locations if location.position is not _OUTSIDE)
            return replace(strictest, path=next(inside, self._rules.mount_path))
        return strictest

    def _find_directory(self, number: int) -> Location:
        root, above = self.root(), []
        while number != root and number not in self._locations:
            if number == rows.ROOT:
                return Location(self._rules.mount_path, _OUTSIDE.verdict, _OUTSIDE)
            above.append(inode := self._drive.getattr(number))
            number = inode.parent
        location = self._locations.get(number) or self.at_top()
        # Ancestors are kept at distances that halve, so that a program which climbs out of a deep path, as
        # `rm -r` does, does not have it walked again at each step.
        while above:
            steps, above = above[len(above) // 2 :][::-1], above[: len(above) // 2]
            position = location.position
            for inode in steps:
                position = position.child(inode.name)
            path = b"/".join([location.path, *(each.name for each in steps)])
            location = Location(path, position.verdict, position)
            if above:
                self.remember(steps[-1].ino, location)
        return location

    def remember(self, number: int, location: Location) -> Location:
        """`location` is what `of_inode` would find."""
        if self._bytes_left < 0 or self._evictions != self._rules.evictions:
            self._clear()
        self._bytes_left -= _LOCATION_BYTES + len(location.path)
        self._locations[number] = location
        return location
