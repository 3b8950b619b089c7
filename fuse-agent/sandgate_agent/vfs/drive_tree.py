"""A Drive behind its grant and its path rules. Every operation is checked, then done, then audited."""

import errno
import os
import stat
from collections.abc import Callable, Iterable, Iterator

from msgspec.structs import replace

from sandgate.rules import policy
from sandgate.rules.policy import Level
from sandgate_agent.audit.record import recorder
from sandgate_agent.drive import api
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops import reports
from sandgate_agent.vfs import guard as guards
from sandgate_agent.vfs import last_paths, moves, tree
from sandgate_agent.vfs import scope as scopes

_READER = policy.Verdict(Level.READ, guards.GRANT_LAYER)
_EMPTY = tree.bare_inode(scopes.MISSING, stat.S_IFDIR | 0o755)
_LISTING_BATCH = 64
_MAKES = {stat.S_IFREG: "create", stat.S_IFDIR: "mkdir", stat.S_IFLNK: "symlink"}
_SETS = {"size": "truncate", "uid": "chown", "gid": "chown", "mode": "chmod"}


class DriveTree(tree.Tree):
    def __init__(
        self,
        drive: api.Drive,
        scope: scopes.Scope,
        rules: policy.Policy,
        log: recorder.Recorder,
        last_paths: last_paths.LastPaths,
    ) -> None:
        self.drive = drive
        self.scope = scope
        self._log = log
        # A writer holds what it removed until the kernel forgets it; a reader holds what is open.
        self._last_paths, self._set_last_path = last_paths.paths, last_paths.put
        self.enforce(rules)

    def enforce(self, rules: policy.Policy) -> None:
        self._rules = rules
        self.guard = guards.Guard(self.drive, rules, self.scope, self._last_paths)
        self._surveyor = moves.Surveyor(self.drive, self.guard)

    def advance(self) -> reports.Changes | None:
        changes = self.drive.advance()
        if changes is not None:
            self.enforce(self._rules)
        return changes

    def take_up(self, *, is_cached: Callable[[int], bool], open_files: Iterable[int]) -> None:
        """Hold again what an earlier worker held, and let go of what only it was using."""
        for number in [number for number in self._last_paths if not is_cached(number)]:
            self._set_last_path(number, None)
        for number in self._last_paths if self.drive.writable else open_files:
            self.drive.hold(number)
        self.drive.drop_unheld()

    def let_go(self) -> None:
        for number in list(self._last_paths):
            self.forget(number)

    def hold(self, inode: rows.Inode, path: bytes) -> None:
        """Before its last name goes: an open file, a working directory or a racing `open` may need it."""
        if inode.nlink == 1 or stat.S_ISDIR(inode.mode):
            if inode.ino not in self._last_paths:
                self.drive.hold(inode.ino)
            self._set_last_path(inode.ino, path)

    def seen_as(self, path: scopes.Scope) -> bytes:
        """A path in the Drive as the sandbox would write it. Empty if it is outside the grant."""
        depth = len(self.scope)
        return b"/".join([self._rules.mount_path, *path[depth:]]) if path[:depth] == self.scope else b""

    def renamed_outside(self, parent: int, path: scopes.Scope, numbers: Iterable[int]) -> None:
        """The file API has made, removed or replaced a name that these inodes had or have."""
        for number in numbers:
            self.guard.drop(number)
        if seen := self.seen_as(path):
            self._surveyor.added(parent, path[-1], seen)

    def moved_outside(self, path: scopes.Scope) -> None:
        """The file API has moved the directory that was at this path."""
        self.guard.drop_all()
        if seen := self.seen_as(path):
            self._surveyor.moved(seen)

    def place(self, number: int, name: bytes | None) -> guards.Place:
        """Of an inode, or of a name in it."""
        place = self.guard.of(self._inode(number))
        return place if name is None else place.child(name)

    def changed(
        self, operation: str, place: guards.Place, caller: tree.Caller | None, target: bytes | None = None
    ) -> None:
        if self._log.wants_writes:
            self._log.record(operation, place.path, place.verdict, caller, allowed=True, target=target)

    def shows(self, number: int) -> bool:
        inode = self._inode(number)
        place = self.guard.of(inode)
        shown = number == tree.ROOT or place.shows(inode)
        # A file that the writer moves out of sight, and later deletes, must not fall back to its old path.
        if not self.drive.writable and number in self._last_paths:
            self._set_last_path(number, place.path if shown else b"")
        return shown

    def resolve(self, parent: int, name: bytes) -> int | None:
        place, inode = self._entry(self._real(parent), name)
        return inode.ino if inode and place.shows(inode) else None

    def forget(self, number: int) -> None:
        if number in self._last_paths:
            self._set_last_path(number, None)
            if self.drive.writable:
                self.drive.release(number)

    def lookup(self, parent: int, name: bytes, caller: tree.Caller) -> rows.Inode | None:
        place, inode = self._entry(self._real(parent), name)
        if not (place.shows(inode) if inode else place.verdict.level >= Level.READ):
            raise self._denied("lookup", place.path, place.verdict, caller)
        return inode

    def getattr(self, number: int, caller: tree.Caller | None) -> rows.Inode:
        # The root answers whatever the rules say: a container cannot start on a mount that it cannot stat.
        return self._inode(number) if number == tree.ROOT else self._visible("stat", number, caller)[0]

    def opendir(self, number: int, caller: tree.Caller) -> None:
        self._looked("list", self._visible("list", number, caller)[1], caller)

    def directory(self, number: int, caller: tree.Caller | None) -> rows.Inode:
        inode = self._visible("list", number, caller)[0]
        at_top = number == tree.ROOT or inode.parent == self.guard.root()
        return replace(inode, parent=tree.ROOT) if at_top else inode

    def entries(self, number: int, offset: int, end: int | None) -> Iterator[reports.DirEntry]:
        number, guard = self._real(number), self.guard
        if number == scopes.MISSING:
            return
        place = guard.directory(number)
        while batch := self.drive.listdir(number, offset, limit=_LISTING_BATCH, end=end):
            for entry in batch:
                if not guard.restricts or guard.named(place.child(entry.name), entry.inode).shows(
                    entry.inode
                ):
                    yield entry
            offset = batch[-1].offset

    def open(self, number: int, flags: int, caller: tree.Caller) -> None:
        access = flags & os.O_ACCMODE
        if flags & os.O_TRUNC:  # even O_RDONLY truncates
            place = self._changeable("write" if access else "truncate", number, caller)[1]
            self.drive.setattr(number, size=0)
            self.changed("truncate", place, caller)
        elif access == os.O_RDONLY:
            place = self._visible("read", number, caller)[1]
        else:
            place = self._changeable("write", number, caller)[1]
        if access != os.O_WRONLY:
            self._looked("read", place, caller)
        if not self.drive.writable:
            self.drive.hold(number)
            self._set_last_path(number, place.path)

    def release(self, number: int) -> None:
        if not self.drive.writable:
            self.drive.release(number)

    def read(self, number: int, offset: int, size: int, caller: tree.Caller | None) -> bytes:
        if self.guard.restricts:
            self._visible("read", number, caller)
        return self.drive.read(number, offset, size)

    def readlink(self, number: int, caller: tree.Caller) -> bytes:
        inode, place = self._visible("readlink", number, caller)
        self._looked("readlink", place, caller)
        return inode.target

    def getxattr(self, number: int, name: bytes, caller: tree.Caller) -> bytes:
        inode, place = self._visible("getxattr", number, caller)
        if inode is _EMPTY or place.verdict.level is Level.PASS:
            return super().getxattr(number, name, caller)
        return self.drive.getxattr(inode.ino, name)

    def listxattr(self, number: int, caller: tree.Caller) -> list[bytes]:
        inode, place = self._visible("listxattr", number, caller)
        return [] if inode is _EMPTY or place.verdict.level is Level.PASS else self.drive.listxattr(inode.ino)

    def fsync(self) -> errors.WouldBlock | None:
        return self.drive.fsync()

    def space(self) -> reports.Space:
        return self.drive.statfs()

    def make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        caller: tree.Caller,
        gid: int,
        rdev: int = 0,
        target: bytes = b"",
    ) -> rows.Inode:
        parent, operation = self._real(parent), making(mode)
        place = self.guard.directory(parent).child(name)
        self._require_write(operation, place, caller)
        if stat.S_ISLNK(mode) and place.position.no_symlink:
            raise self._denied(operation, place.path, place.position.no_symlink, caller, target)
        inode = self.drive.make(parent, name, mode, uid=caller.uid, gid=gid, rdev=rdev, target=target)
        self._surveyor.added(parent, name, place.path)
        self.changed(operation, place, caller, target or None)
        return inode

    def link(self, number: int, parent: int, name: bytes, caller: tree.Caller) -> rows.Inode:
        inode, parent = self._inode(number), self._real(parent)
        source, target = self.guard.of(inode), self.guard.directory(parent).child(name)
        self._require_writer("link", source, caller)
        if found := moves.obstacle(inode, source, target):
            # Package managers answer EXDEV by copying, which the rules then judge as any other write.
            code = errno.EACCES if source.verdict.level is Level.WRITE else errno.EXDEV
            raise self._denied("link", source.path, found.verdict, caller, target.path, code)
        inode = self.drive.link(number, parent, name)
        self.guard.drop(number)
        self._surveyor.added(parent, name, target.path)
        self.changed("link", source._replace(verdict=target.verdict), caller, target.path)
        return inode

    def remove(self, parent: int, name: bytes, caller: tree.Caller, *, directory: bool) -> int:
        parent, operation = self._real(parent), "rmdir" if directory else "unlink"
        place, inode = self._entry(parent, name)
        self._require_write(operation, place, caller)
        if inode is None:
            raise errors.Refused(errno.ENOENT, "no such name")
        self.hold(inode, place.path)
        (self.drive.rmdir if directory else self.drive.unlink)(parent, name)
        self.guard.drop(inode.ino)
        self.changed(operation, place, caller)
        return inode.ino

    def rename(self, move: moves.Move, caller: tree.Caller) -> tuple[int, int | None]:
        parent, new_parent = self._real(move.parent), self._real(move.new_parent)
        source, inode = self._entry(parent, move.name)
        target, other = self._entry(new_parent, move.new_name)
        self._require_write("rename", source, caller, target.path)
        if inode is None:
            raise errors.Refused(errno.ENOENT, "no such name")
        carried = [(inode, source, target, new_parent, move.new_name)]
        if other and move.flags & moves.EXCHANGE:
            carried.append((other, target, source, parent, move.name))
        for moved, old, new, _, _ in carried:
            if found := self._surveyor.check(move, moved, old, new):
                raise self._denied("rename", found.source, found.verdict, caller, found.target)
        if other and not move.flags:
            self.hold(other, target.path)
        self.drive.rename(parent, move.name, new_parent, move.new_name, move.flags)
        if other:
            self.guard.drop(other.ino)
        for moved, old, new, at, name in carried:
            self.guard.drop(moved.ino)
            if stat.S_ISDIR(moved.mode):
                self.guard.drop_all()
                self._surveyor.moved(old.path)
            self._surveyor.added(at, name, new.path)
            self.changed("rename", old._replace(verdict=new.verdict), caller, new.path)
        return inode.ino, other.ino if other else None

    def setattr(
        self, number: int, changes: tree.Attributes, caller: tree.Caller, *, unprivileged: bool
    ) -> rows.Inode:
        operation = next((word for field, word in _SETS.items() if field in changes), "utimes")
        inode, place = self._changeable(operation, number, caller)
        # `chown(-1, -1)` arrives as a change of nothing, and the kernel has not checked who asks.
        if unprivileged or (not changes and caller.uid in (0, inode.uid)):
            changes.setdefault("mode", _unprivileged(inode.mode))
        inode = self.drive.setattr(inode.ino, **changes)
        self.changed(operation, place, caller)
        return inode

    def drop_privileges(self, number: int, caller: tree.Caller | None) -> bool:
        mode = self._inode(number).mode
        if mode == _unprivileged(mode):
            return False
        self._changeable("write", number, caller)
        self.drive.setattr(number, mode=_unprivileged(mode))
        return True

    def write(self, number: int, offset: int, data: bytes, caller: tree.Caller | None) -> int:
        place = self.guard.known(number) or self.place(number, None)
        self._require_write("write", place, caller)
        written = self.drive.write(number, offset, data)
        self.changed("write", place, caller)
        return written

    def setxattr(
        self, number: int, name: bytes, value: bytes | None, flags: int, caller: tree.Caller
    ) -> None:
        operation = "removexattr" if value is None else "setxattr"
        inode, place = self._changeable(operation, number, caller)
        if value is None:
            self.drive.removexattr(inode.ino, name)
        else:
            self.drive.setxattr(inode.ino, name, value, flags)
        self.changed(operation, place, caller)

    def _real(self, number: int) -> int:
        return self.guard.root() if number == tree.ROOT else number

    def _inode(self, number: int) -> rows.Inode:
        number = self._real(number)
        return _EMPTY if number == scopes.MISSING else self.drive.getattr(number)

    def _entry(self, parent: int, name: bytes) -> tuple[guards.Place, rows.Inode | None]:
        place = self.guard.directory(parent).child(name)
        if place.verdict.level is Level.DENY or parent == scopes.MISSING:
            return place, None
        inode = self.drive.lookup(parent, name)
        return self.guard.named(place, inode) if inode else place, inode

    def _visible(
        self, operation: str, number: int, caller: tree.Caller | None
    ) -> tuple[rows.Inode, guards.Place]:
        inode = self._inode(number)
        place = self.guard.of(inode)
        if not place.shows(inode):
            raise self._denied(operation, place.path, place.verdict, caller)
        return inode, place

    def _changeable(
        self, operation: str, number: int, caller: tree.Caller | None
    ) -> tuple[rows.Inode, guards.Place]:
        inode = self._inode(number)
        place = self.guard.of(inode)
        self._require_write(operation, place, caller)
        return inode, place

    def _require_write(
        self, operation: str, place: guards.Place, caller: tree.Caller | None, target: bytes | None = None
    ) -> None:
        self._require_writer(operation, place, caller)
        if place.verdict.level is not Level.WRITE:
            raise self._denied(operation, place.path, place.verdict, caller, target)

    def _require_writer(self, operation: str, place: guards.Place, caller: tree.Caller | None) -> None:
        if not self.drive.writable:
            raise self._denied(operation, place.path, _READER, caller, None, errno.EROFS)

    def _denied(
        self,
        operation: str,
        path: bytes,
        verdict: policy.Verdict,
        caller: tree.Caller | None,
        target: bytes | None = None,
        code: int = errno.EACCES,
    ) -> errors.Refused:
        self._log.record(operation, path, verdict, caller, allowed=False, target=target)
        return errors.Refused(code, "the path rules or the grant forbid it")

    def _looked(self, operation: str, place: guards.Place, caller: tree.Caller) -> None:
        if self._log.wants_reads:
            self._log.record(operation, place.path, place.verdict, caller, allowed=True)


def making(mode: int) -> str:
    """The audited operation that makes such a file."""
    return _MAKES.get(stat.S_IFMT(mode), "mknod")


def _unprivileged(mode: int) -> int:
    if stat.S_ISDIR(mode):
        return mode
    return mode & ~(stat.S_ISUID | (stat.S_ISGID if mode & stat.S_IXGRP else 0))
