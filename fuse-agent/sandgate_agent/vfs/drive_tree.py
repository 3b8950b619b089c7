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

_READ_ONLY_GRANT = policy.Verdict(Level.READ, guards.GRANT_LAYER)
_EMPTY = tree.bare_inode(scopes.MISSING, stat.S_IFDIR | 0o755)
_LISTING_BATCH = 64
_DENY, _READ, _WRITE = Level.DENY, Level.READ, Level.WRITE  # an enum's members are slow to reach
_MAKE_OPERATIONS = {stat.S_IFREG: "create", stat.S_IFDIR: "mkdir", stat.S_IFLNK: "symlink"}


class DriveTree(tree.Tree):
    """The directory `scope` of an open Drive, as one sandbox may see and change it."""

    def __init__(
        self,
        drive: api.Drive,
        scope: scopes.Scope,
        rules: policy.Policy,
        recorder: recorder.Recorder,
        last_paths: last_paths.LastPaths,
    ) -> None:
        self.drive = drive
        self.scope = scope
        self._recorder = recorder
        # A writer holds what it removed until the kernel forgets it; a reader holds what is open.
        self._last_paths, self._set_last_path = last_paths.paths, last_paths.put
        self.on_git_index: Callable[[], None] = lambda: None  # called when git has written one
        # While the rules change, the files whose cached writes were made under the old ones.
        self.late_writers: set[int] = set()
        self.enforce(rules)

    def enforce(self, rules: policy.Policy) -> None:
        """Put these rules in force, and forget every cached verdict."""
        self.rules = rules
        self.guard = guards.Guard(self.drive, rules, self.scope, self._last_paths)
        self._move_checker = moves.MoveChecker(self.drive, self.guard)

    def advance(self) -> reports.Changes | None:
        """Move a reader to the newest commit. Returns None if there is no newer one."""
        changes = self.drive.advance()
        if changes is not None:
            self.enforce(self.rules)
        return changes

    def end_replacement(self) -> reports.Changes | None:
        """Move a writer to the commit that an undo or a merge has published."""
        self.enforce(self.rules)
        return self.drive.end_replacement()

    def restore_holds(self, *, is_cached: Callable[[int], bool], open_files: Iterable[int]) -> None:
        """Hold the files that the previous worker held for the kernel, and release all its other holds."""
        for number in [number for number in self._last_paths if not is_cached(number)]:
            self._set_last_path(number, None)
        for number in self._last_paths if self.drive.writable else open_files:
            self.drive.hold(number)
        self.drive.drop_unheld()

    def release_holds(self) -> None:
        for number in list(self._last_paths):
            self.forget(number)

    def hold_if_last_name(self, inode: rows.Inode, path: bytes) -> None:
        """Call before removing a name. An open file, a working directory or a racing `open` may need it."""
        if inode.nlink == 1 or stat.S_ISDIR(inode.mode):
            self.hold_removed(inode.ino, path)

    def hold_removed(self, number: int, path: bytes) -> None:
        if number not in self._last_paths:
            self.drive.hold(number)
        self._set_last_path(number, path)

    def sandbox_path(self, path: scopes.Scope) -> bytes:
        """A path in the Drive as the sandbox would write it. Empty if it is outside the grant."""
        depth = len(self.scope)
        return b"/".join([self.rules.mount_path, *path[depth:]]) if path[:depth] == self.scope else b""

    def api_changed_name(self, parent: int, path: scopes.Scope, numbers: Iterable[int]) -> None:
        """The file API has made, removed or replaced a name that these inodes had or have."""
        for number in numbers:
            self.guard.evict(number)
        if visible_path := self.sandbox_path(path):
            self._move_checker.name_added(parent, path[-1], visible_path)

    def api_moved_directory(self, path: scopes.Scope) -> None:
        """The file API has moved the directory that was at this path."""
        self.guard.evict_all()
        if visible_path := self.sandbox_path(path):
            self._move_checker.directory_moved(visible_path)

    def location(self, number: int, name: bytes | None) -> guards.Location:
        """The location of an inode, or of a name in that directory."""
        location = self.guard.of_inode(self._inode(number))
        return location if name is None else location.child(name)

    def audit_change(
        self,
        operation: str,
        location: guards.Location,
        caller: tree.Caller | None,
        target: bytes | None = None,
    ) -> None:
        if self._recorder.wants_writes:
            self._recorder.record(
                operation, location.path, location.verdict, caller, allowed=True, target=target
            )

    def is_visible(self, number: int) -> bool:
        inode = self._inode(number)
        location = self.guard.of_inode(inode)
        shown = number == tree.ROOT or location.is_visible(inode)
        # A file that the writer moves out of sight, and later deletes, must not fall back to its old path.
        if not self.drive.writable and number in self._last_paths:
            self._set_last_path(number, location.path if shown else b"")
        return shown

    def resolve(self, parent: int, name: bytes) -> int | None:
        location, inode = self._entry(self._drive_number(parent), name)
        return inode.ino if inode and location.is_visible(inode) else None

    def forget(self, number: int) -> None:
        if number in self._last_paths:
            self._set_last_path(number, None)
            if self.drive.writable:
                self.drive.release(number)

    def lookup(self, parent: int, name: bytes, caller: tree.Caller) -> rows.Inode | None:
        location, inode = self._entry(self._drive_number(parent), name)
        if not (location.is_visible(inode) if inode else location.verdict.level >= _READ):
            # Not for a name that is denied only through another, since it could not be created either.
            code = errno.ENOENT if location.position.verdict.hides else errno.EACCES
            raise self._denied("lookup", location.path, location.verdict, caller, None, code)
        return inode

    def getattr(self, number: int, caller: tree.Caller | None) -> rows.Inode:
        # The root answers whatever the rules say: a container cannot start on a mount that it cannot stat.
        if number == tree.ROOT:
            return self._inode(number)
        return self._require_visible("stat", number, caller)[0]

    def opendir(self, number: int, caller: tree.Caller) -> None:
        self._audit_read("list", self._require_visible("list", number, caller)[1], caller)

    def directory(self, number: int, caller: tree.Caller | None) -> rows.Inode:
        inode = self._require_visible("list", number, caller)[0]
        at_top = number == tree.ROOT or inode.parent == self.guard.root()
        return replace(inode, parent=tree.ROOT) if at_top else inode

    def entries(self, number: int, offset: int, end: int | None) -> Iterator[reports.DirEntry]:
        number, guard = self._drive_number(number), self.guard
        if number == scopes.MISSING:
            return
        location = guard.of_directory(number)
        while batch := self.drive.listdir(number, offset, limit=_LISTING_BATCH, end=end):
            for entry in batch:
                name, inode = entry.name, entry.inode
                if (
                    not guard.restricts
                    or (inode.nlink == 1 and location.position.child(name).verdict.level >= _READ)
                    or guard.of_name(location.child(name), inode).is_visible(inode)
                ):
                    yield entry
            offset = batch[-1].offset

    def open(self, number: int, flags: int, caller: tree.Caller) -> None:
        access = flags & os.O_ACCMODE
        if flags & os.O_TRUNC:  # even O_RDONLY truncates
            location = self._require_changeable("write" if access else "truncate", number, caller)[1]
            self.drive.setattr(number, size=0)
            self.audit_change("truncate", location, caller)
        elif access == os.O_RDONLY:
            location = self._require_visible("read", number, caller)[1]
        else:
            location = self._require_changeable("write", number, caller)[1]
        if access != os.O_WRONLY:
            self._audit_read("read", location, caller)
        if not self.drive.writable:
            self.drive.hold(number)
            self._set_last_path(number, location.path)

    def release(self, number: int) -> None:
        if not self.drive.writable:
            self.drive.release(number)

    def read(self, number: int, offset: int, size: int, caller: tree.Caller | None) -> bytes:
        if self.guard.restricts:
            self._require_visible("read", number, caller)
        return self.drive.read(number, offset, size)

    def seek(self, number: int, offset: int, caller: tree.Caller, *, to_data: bool) -> int:
        self._require_visible("read", number, caller)
        return self.drive.seek(number, offset, to_data=to_data)

    def readlink(self, number: int, caller: tree.Caller) -> bytes:
        inode, location = self._require_visible("readlink", number, caller)
        self._audit_read("readlink", location, caller)
        return inode.target

    def getxattr(self, number: int, name: bytes, caller: tree.Caller) -> bytes:
        inode, location = self._require_visible("getxattr", number, caller)
        if inode is _EMPTY or location.verdict.level is Level.PASS:
            return super().getxattr(number, name, caller)
        return self.drive.getxattr(inode.ino, name)

    def listxattr(self, number: int, caller: tree.Caller) -> list[bytes]:
        inode, location = self._require_visible("listxattr", number, caller)
        if inode is _EMPTY or location.verdict.level is Level.PASS:
            return []
        return self.drive.listxattr(inode.ino)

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
        parent, operation = self._drive_number(parent), make_operation(mode)
        location = self.guard.of_directory(parent).child(name)
        self._require_write_access(operation, location, caller)
        if stat.S_ISLNK(mode) and location.position.no_symlink:
            raise self._denied(operation, location.path, location.position.no_symlink, caller, target)
        inode = self.drive.make(parent, name, mode, uid=caller.uid, gid=gid, rdev=rdev, target=target)
        self.guard.remember(inode.ino, location)
        self._move_checker.name_added(parent, name, location.path)
        self.audit_change(operation, location, caller, target or None)
        return inode

    def link(self, number: int, parent: int, name: bytes, caller: tree.Caller) -> rows.Inode:
        inode, parent = self._inode(number), self._drive_number(parent)
        source, target = self.guard.of_inode(inode), self.guard.of_directory(parent).child(name)
        self._require_writable_grant("link", source, caller)
        if found := moves.find_obstacle(inode, source, target):
            # Package managers answer EXDEV by copying, which the rules then judge as any other write.
            code = errno.EACCES if source.verdict.level is Level.WRITE else errno.EXDEV
            raise self._denied("link", source.path, found.verdict, caller, target.path, code)
        # Every name of it is writable, the new one too, so the guard's verdict stands.
        inode = self.drive.link(number, parent, name)
        self._move_checker.name_added(parent, name, target.path)
        self.audit_change("link", replace(source, verdict=target.verdict), caller, target.path)
        return inode

    def remove(self, parent: int, name: bytes, caller: tree.Caller, *, directory: bool) -> int:
        parent, operation = self._drive_number(parent), "rmdir" if directory else "unlink"
        location, inode = self._entry(parent, name)
        self._require_write_access(operation, location, caller)
        if inode is None:
            raise errors.Refused(errno.ENOENT, "no such name")
        self.hold_if_last_name(inode, location.path)
        (self.drive.rmdir if directory else self.drive.unlink)(parent, name)
        if inode.nlink == 1:  # the kernel may send its times next
            self.guard.remember(inode.ino, location)
        else:
            self.guard.evict(inode.ino)
        self.audit_change(operation, location, caller)
        return inode.ino

    def rename(self, move: moves.Move, caller: tree.Caller) -> tuple[int, int | None]:
        parent, new_parent = self._drive_number(move.parent), self._drive_number(move.new_parent)
        source, inode = self._entry(parent, move.name)
        target, other = self._entry(new_parent, move.new_name)
        self._require_write_access("rename", source, caller, target.path)
        if inode is None:
            raise errors.Refused(errno.ENOENT, "no such name")
        carried = [(inode, source, target, new_parent, move.new_name)]
        if other and move.flags & moves.EXCHANGE:
            carried.append((other, target, source, parent, move.name))
        for moved, old, new, _, _ in carried:
            if found := self._move_checker.check(move, moved, old, new):
                raise self._denied("rename", found.source, found.verdict, caller, found.target)
        if other and not move.flags:
            self.hold_if_last_name(other, target.path)
        self.drive.rename(parent, move.name, new_parent, move.new_name, move.flags)
        if other:
            self.guard.evict(other.ino)
        for moved, old, new, at, name in carried:
            self.guard.evict(moved.ino)
            if stat.S_ISDIR(moved.mode):
                self.guard.evict_all()
                self._move_checker.directory_moved(old.path)
            self._move_checker.name_added(at, name, new.path)
            self.audit_change("rename", replace(old, verdict=new.verdict), caller, new.path)
        if move.new_name == b"index" and target.path.endswith(b"/.git/index"):
            self.on_git_index()
        return inode.ino, other.ino if other else None

    def setattr(
        self, number: int, changes: tree.Attributes, caller: tree.Caller, *, unprivileged: bool
    ) -> rows.Inode:
        operation = _setattr_operation(changes)
        inode, location = self._require_changeable(operation, number, caller)
        # `chown(-1, -1)` arrives as a change of nothing, and the kernel has not checked who asks.
        if unprivileged or (not changes and caller.uid in (0, inode.uid)):
            changes.setdefault("mode", _unprivileged(inode.mode))
        inode = self.drive.setattr(inode.ino, **changes)
        self.audit_change(operation, location, caller)
        return inode

    def drop_privileges(self, number: int, caller: tree.Caller | None) -> bool:
        mode = self._inode(number).mode
        if mode == _unprivileged(mode):
            return False
        self._require_changeable("write", number, caller)
        self.drive.setattr(number, mode=_unprivileged(mode))
        return True

    def write(
        self, number: int, offset: int, data: bytes, caller: tree.Caller | None, *, from_cache: bool = False
    ) -> int:
        location = self.guard.cached(number) or self.location(number, None)
        if not (from_cache and number in self.late_writers):
            self._require_write_access("write", location, caller)
        written = self.drive.write(number, offset, data, keep_mtime=from_cache)
        self.audit_change("write", location, caller)
        return written

    def may_write(self, number: int) -> bool:
        location = self.guard.cached(number) or self.location(number, None)
        return self.drive.writable and location.verdict.level is _WRITE

    def fallocate(self, number: int, mode: int, offset: int, length: int, caller: tree.Caller) -> None:
        location = self._require_changeable("write", number, caller)[1]
        self.drive.fallocate(number, mode, offset, length)
        self.audit_change("write", location, caller)

    def setxattr(
        self, number: int, name: bytes, value: bytes | None, flags: int, caller: tree.Caller
    ) -> None:
        operation = "removexattr" if value is None else "setxattr"
        inode, location = self._require_changeable(operation, number, caller)
        if value is None:
            self.drive.removexattr(inode.ino, name)
        else:
            self.drive.setxattr(inode.ino, name, value, flags)
        self.audit_change(operation, location, caller)

    def _drive_number(self, number: int) -> int:
        """The tree's `ROOT` stands for the scope's directory. Other numbers are the Drive's own."""
        return self.guard.root() if number == tree.ROOT else number

    def _inode(self, number: int) -> rows.Inode:
        number = self._drive_number(number)
        return _EMPTY if number == scopes.MISSING else self.drive.getattr(number)

    def _entry(self, parent: int, name: bytes) -> tuple[guards.Location, rows.Inode | None]:
        location = self.guard.of_directory(parent).child(name)
        if location.verdict.level is _DENY or parent == scopes.MISSING:
            return location, None
        inode = self.drive.lookup(parent, name)
        return self.guard.of_name(location, inode) if inode else location, inode

    def _require_visible(
        self, operation: str, number: int, caller: tree.Caller | None
    ) -> tuple[rows.Inode, guards.Location]:
        inode = self._inode(number)
        location = self.guard.of_inode(inode)
        if not location.is_visible(inode):
            raise self._denied(operation, location.path, location.verdict, caller)
        return inode, location

    def _require_changeable(
        self, operation: str, number: int, caller: tree.Caller | None
    ) -> tuple[rows.Inode, guards.Location]:
        inode = self._inode(number)
        location = self.guard.of_inode(inode)
        self._require_write_access(operation, location, caller)
        return inode, location

    def _require_write_access(
        self,
        operation: str,
        location: guards.Location,
        caller: tree.Caller | None,
        target: bytes | None = None,
    ) -> None:
        if location.verdict.level is not _WRITE or not self.drive.writable:
            self._require_writable_grant(operation, location, caller)
            raise self._denied(operation, location.path, location.verdict, caller, target)

    def _require_writable_grant(
        self, operation: str, location: guards.Location, caller: tree.Caller | None
    ) -> None:
        if not self.drive.writable:
            raise self._denied(operation, location.path, _READ_ONLY_GRANT, caller, None, errno.EROFS)

    def _denied(
        self,
        operation: str,
        path: bytes,
        verdict: policy.Verdict,
        caller: tree.Caller | None,
        target: bytes | None = None,
        code: int = errno.EACCES,
    ) -> errors.Refused:
        self._recorder.record(operation, path, verdict, caller, allowed=False, target=target)
        return errors.Refused(code, "the path rules or the grant forbid it")

    def _audit_read(self, operation: str, location: guards.Location, caller: tree.Caller) -> None:
        if self._recorder.wants_reads:
            self._recorder.record(operation, location.path, location.verdict, caller, allowed=True)


def make_operation(mode: int) -> str:
    """The audited operation that makes such a file."""
    return _MAKE_OPERATIONS.get(stat.S_IFMT(mode), "mknod")


def _setattr_operation(changes: tree.Attributes) -> str:
    if "size" in changes:
        return "truncate"
    if "uid" in changes or "gid" in changes:
        return "chown"
    return "chmod" if "mode" in changes else "utimes"


def _unprivileged(mode: int) -> int:
    if stat.S_ISDIR(mode):
        return mode
    return mode & ~(stat.S_ISUID | (stat.S_ISGID if mode & stat.S_IXGRP else 0))
