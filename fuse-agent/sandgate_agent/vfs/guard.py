"""Where an inode is, as the sandbox sees it, and what the rules say of that place.

Most requests carry an inode and no name. The engine knows every inode's names, so nothing here has to
survive: places are only a cache, and a guard is replaced whenever the rules or a reader's commit change.
"""

import errno
import stat
from collections.abc import Mapping
from typing import NamedTuple

from sandgate.rules import policy, types
from sandgate_agent.drive import api
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.vfs import scope as scopes

CACHE_BYTES = 4 << 20
_PLACE_BYTES = 200

GRANT_LAYER = "drive"
_OUTSIDE = policy.Policy([types.Layer(GRANT_LAYER, ())], mount_path="/").root


class Place(NamedTuple):
    path: bytes
    verdict: policy.Verdict
    position: policy.Position

    def child(self, name: bytes) -> "Place":
        position = self.position.child(name)
        return Place(self.path + b"/" + name, position.verdict, position)

    def shows(self, inode: rows.Inode) -> bool:
        level = self.verdict.level
        return level >= policy.Level.READ or (level is policy.Level.PASS and stat.S_ISDIR(inode.mode))


class Guard:
    def __init__(
        self, drive: api.Drive, rules: policy.Policy, scope: scopes.Scope, last_paths: Mapping[int, bytes]
    ) -> None:
        """`last_paths` places the files that are still in use but have lost their names."""
        self.restricts = bool(scope) or not rules.root.all_writable
        self._drive = drive
        self._rules = rules
        self._scope = scope
        self._last_paths = last_paths
        self._root: int | None = None
        self._places: dict[int, Place] = {}
        self._room = CACHE_BYTES
        self._evictions = rules.evictions

    def root(self) -> int:
        """The engine's number for the root of the mount, or `scope.MISSING`."""
        if self._root is None:
            self._root = scopes.find(self._drive, self._scope)
        return self._root

    def at(self, path: bytes) -> Place:
        position = self._rules.at(path)
        return Place(path, position.verdict, position)

    def directory(self, number: int) -> Place:
        return self._places.get(number) or self._keep(number, self._climb(number))

    def known(self, number: int) -> Place | None:
        """What `of` would say, if that needs no look at the inode."""
        return self._places.get(number)

    def of(self, inode: rows.Inode) -> Place:
        """The strictest of the inode's places."""
        return self._places.get(inode.ino) or self._keep(inode.ino, self._find(inode))

    def named(self, place: Place, inode: rows.Inode) -> Place:
        """The place of one name, with the verdict of the inode's strictest."""
        if self.restricts and inode.nlink > 1 and not stat.S_ISDIR(inode.mode):
            strictest = self.of(inode).verdict
            if strictest.level < place.verdict.level:
                return place._replace(verdict=strictest)
        return place

    def drop(self, number: int) -> None:
        """The inode's names have changed."""
        self._places.pop(number, None)

    def drop_all(self) -> None:
        self._places.clear()
        self._room, self._evictions = CACHE_BYTES, self._rules.evictions

    def _find(self, inode: rows.Inode) -> Place:
        last_path = self._last_paths.get(inode.ino)
        if last_path and not inode.nlink:
            return self.at(last_path)
        if stat.S_ISDIR(inode.mode):
            return self._climb(inode.ino)
        links = self._drive.links(inode.ino) if self.restricts and inode.nlink > 1 else []
        try:
            places = [self.directory(at).child(name) for at, name in links or [(inode.parent, inode.name)]]
        except errors.Refused as error:
            if last_path and error.errno == errno.ESTALE:  # the writer deleted its directory too
                return self.at(last_path)
            raise
        strictest = min(places, key=lambda place: place.verdict.level)
        if strictest.position is _OUTSIDE:
            # Names outside the grant are not this sandbox's to know, even through its audit records.
            inside = (place.path for place in places if place.position is not _OUTSIDE)
            return strictest._replace(path=next(inside, self._rules.mount_path))
        return strictest

    def _climb(self, number: int) -> Place:
        root, names = self.root(), []
        while number != root and number not in self._places:
            if number == rows.ROOT:
                return Place(self._rules.mount_path, _OUTSIDE.verdict, _OUTSIDE)
            inode = self._drive.getattr(number)
            names.append(inode.name)
            number = inode.parent
        path, _, position = self._places.get(number) or self.at(self._rules.mount_path)
        names.reverse()
        for name in names:
            position = position.child(name)
        return Place(b"/".join([path, *names]), position.verdict, position)

    def _keep(self, number: int, place: Place) -> Place:
        if self._room < 0 or self._evictions != self._rules.evictions:
            self.drop_all()
        self._room -= _PLACE_BYTES + len(place.path)
        self._places[number] = place
        return place
