"""Finding and changing names in the part of a Drive that a caller was granted. No symlink is followed.

A method that raises `WouldBlock` may have made parent directories, and nothing else. It can be called again.
"""

import stat

from msgspec.structs import replace

from sandgate_agent.drive import api
from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi import entries, failures, paths, steps
from sandgate_agent.fileapi.executor.change_listener import DEFAULT_OWNER, ChangeListener
from sandgate_agent.fileapi.paths import Path

MAX_REMOVALS_PER_STEP = 64

# A grant's root is made by the first write, and is an empty directory until then.
_UNCREATED_ROOT = rows.Inode(0, stat.S_IFDIR | 0o755, DEFAULT_OWNER, DEFAULT_OWNER, 2, 0, 0, 0, 0, b"")


class GrantedTree:
    """The directory `scope` of a Drive. Every path that a method takes starts there."""

    def __init__(self, drive: api.Drive, scope: Path, listener: ChangeListener) -> None:
        self._drive, self._scope, self._listener = drive, scope, listener

    def find(self, path: Path, *, writing: bool = False) -> rows.Inode | None:
        """A file in place of a parent directory is a conflict when `writing`. Otherwise it gives None."""
        inode, rest = self._descend(path)
        if not rest:
            return inode
        if writing or not stat.S_ISREG(inode.mode):
            self._require_directory(inode, path[: len(path) - len(rest)])
        return None if path else _UNCREATED_ROOT

    def existing(self, path: Path) -> rows.Inode:
        inode = self.find(path)
        if inode is None:
            raise failures.not_found(f"{paths.quoted(path)} does not exist")
        if stat.S_ISDIR(inode.mode):
            uid, gid = self._listener.owner_of(inode)
            return replace(inode, uid=uid, gid=gid)
        return inode

    def check_replaceable(self, path: Path, conditions: steps.Conditions) -> rows.Inode | None:
        """Check that a file may be put at this path. Returns the file that it would replace."""
        old = self.find(path, writing=True)
        entries.check_conditions(conditions, path, old)
        if old and stat.S_ISDIR(old.mode):
            raise failures.conflict(f"{paths.quoted(path)} is a directory; name a file in it, or remove it")
        return old

    def install(
        self, inode: rows.Inode, path: Path, wanted: steps.Attributes, conditions: steps.Conditions
    ) -> rows.Inode:
        """Name the inode. A temporary file gets the attributes; a file that has a name keeps its own."""
        old = self.check_replaceable(path, conditions)
        parent, full_path = self._ensure_directory(path[:-1], wanted), self._scope + path
        final = (
            steps.Attributes()
            if inode.nlink
            else _new_file_attributes(wanted, inode, old, self._listener.owner_of(parent))
        )
        if old and old.ino != inode.ino:
            self._listener.before_unlink(full_path, old)
        inode = self._drive.install(
            inode.ino,
            parent.ino,
            path[-1],
            mode=final.mode,
            uid=final.uid,
            gid=final.gid,
            mtime_ns=final.mtime_ns,
        )
        self._listener.name_changed(parent.ino, full_path, old, inode)
        return inode

    def make_directory(self, path: Path, wanted: steps.Attributes) -> rows.Inode:
        if (old := self.find(path, writing=True)) and not stat.S_ISDIR(old.mode):
            raise failures.conflict(f"{paths.quoted(path)} is a {entries.noun(old)}; remove it first")
        inode = self._ensure_directory(path, wanted)
        if wanted != steps.Attributes():
            inode = self._drive.setattr(
                inode.ino, mode=wanted.mode, uid=wanted.uid, gid=wanted.gid, mtime_ns=wanted.mtime_ns
            )
            self._listener.attributes_changed(inode)
        uid, gid = self._listener.owner_of(inode)
        return replace(inode, uid=uid, gid=gid)

    def move(self, step: steps.Move) -> rows.Inode:
        path, to = step.path, step.to
        inode = self._check_removable(path, step.conditions)
        if to == path:
            return inode
        if paths.within(to, path):
            raise failures.bad_request(f"{paths.quoted(path)} cannot be moved into itself")
        old, is_directory = self.check_replaceable(to, steps.Conditions()), stat.S_ISDIR(inode.mode)
        if old and (is_directory or not step.overwrite):
            remedy = "remove it first" if is_directory else "give overwrite=true to replace it"
            raise failures.conflict(f"{paths.quoted(to)} exists; {remedy}")
        parent, new_parent = (
            self.existing(path[:-1]).ino,
            self._ensure_directory(to[:-1], step.attributes).ino,
        )
        if old and old.ino == inode.ino:  # a rename would leave both names
            self._unlink(parent, path, inode)
            return self._drive.getattr(inode.ino)
        if old:
            self._listener.before_unlink(self._scope + to, old)
        self._drive.rename(parent, path[-1], new_parent, to[-1])
        if is_directory:
            self._listener.directory_moved(self._scope + path)
        self._listener.name_changed(parent, self._scope + path, inode)
        self._listener.name_changed(new_parent, self._scope + to, old, inode)
        return self._drive.getattr(inode.ino)  # its row has just been written, so this cannot wait

    def remove(self, step: steps.Remove) -> rows.Inode | None:
        inode = self._check_removable(step.path, step.conditions)
        if _has_children(inode):
            if not step.recursive:
                raise failures.conflict(f"{paths.quoted(step.path)} is not empty; give recursive=true")
            # Emptying a directory changes its ETag, so a conditional step only checks, and removes nothing.
            if step.conditions == steps.Conditions():
                self._remove_some_children(inode.ino, step.path)
            return inode
        self._unlink(self.existing(step.path[:-1]).ino, step.path, inode)
        return None

    def _check_removable(self, path: Path, conditions: steps.Conditions) -> rows.Inode:
        if not path:
            raise failures.bad_request("'/' is the root, and stays; name what is in it")
        inode = self.existing(path)
        entries.check_conditions(conditions, path, inode)
        if self._listener.is_pinned(self._scope + path):
            raise failures.conflict(
                f"{paths.quoted(path)} is or holds the root of the writing Sandbox's mount; stop that first"
            )
        return inode

    def _remove_some_children(self, directory: int, path: Path) -> None:
        names, stack, remaining = list(path), [directory], MAX_REMOVALS_PER_STEP
        while stack and remaining > 0:
            batch = self._drive.listdir(stack[-1], limit=remaining)
            if not batch:
                del stack[-1], names[-1]
            for entry in batch:
                if _has_children(entry.inode):
                    stack.append(entry.inode.ino)
                    names.append(entry.name)
                    break
                # Read again, since an earlier name in this batch may have been the same file's.
                self._unlink(stack[-1], (*names, entry.name), self._drive.getattr(entry.inode.ino))
                remaining -= 1

    def _unlink(self, parent: int, path: Path, inode: rows.Inode) -> None:
        self._listener.before_unlink(self._scope + path, inode)
        (self._drive.rmdir if stat.S_ISDIR(inode.mode) else self._drive.unlink)(parent, path[-1])
        self._listener.name_changed(parent, self._scope + path, inode)

    def _descend(self, path: Path) -> tuple[rows.Inode, Path]:
        """The deepest inode that exists on the path, and the names left, which may include the scope's."""
        full_path, inode = self._scope + path, self._drive.getattr(rows.ROOT)
        for depth, name in enumerate(full_path):
            child = self._drive.lookup(inode.ino, name) if stat.S_ISDIR(inode.mode) else None
            if child is None:
                return inode, full_path[depth:]
            if depth < len(self._scope) and not stat.S_ISDIR(child.mode):
                raise failures.conflict(
                    "the path that you were granted is no directory; ask the Drive's owner"
                )
            inode = child
        return inode, ()

    def _ensure_directory(self, path: Path, wanted: steps.Attributes) -> rows.Inode:
        """Find the directory, or make it and its missing parents."""
        inode, rest = self._descend(path)
        self._require_directory(inode, path[: len(path) - len(rest)])
        full_path = self._scope + path
        for depth in range(len(full_path) - len(rest), len(full_path)):
            parent, (uid, gid) = inode.ino, self._listener.owner_of(inode)
            if depth >= len(self._scope):
                uid, gid = _or_default(wanted.uid, uid), _or_default(wanted.gid, gid)
            inode = self._drive.make(parent, full_path[depth], stat.S_IFDIR | 0o755, uid=uid, gid=gid)
            self._listener.name_changed(parent, full_path[: depth + 1], inode)
        return inode

    def _require_directory(self, inode: rows.Inode, path: Path) -> None:
        if stat.S_ISLNK(inode.mode):
            raise failures.bad_request(
                f"{paths.quoted(path)} is a symlink, and none is followed; use the real path"
            )
        if not stat.S_ISDIR(inode.mode):
            raise failures.conflict(f"{paths.quoted(path)} is a {entries.noun(inode)}, and not a directory")


def _new_file_attributes(
    wanted: steps.Attributes, temporary: rows.Inode, old: rows.Inode | None, owner: tuple[int, int]
) -> steps.Attributes:
    uid, gid = (old.uid, old.gid) if old else owner
    # New content does not inherit setuid or setgid, as after a write.
    mode = old.mode & 0o1777 if old and stat.S_ISREG(old.mode) else temporary.mode
    return steps.Attributes(
        mode=None if stat.S_ISLNK(temporary.mode) else _or_default(wanted.mode, mode),
        uid=_or_default(wanted.uid, uid),
        gid=_or_default(wanted.gid, gid),
        mtime_ns=wanted.mtime_ns,
    )


def _or_default(given: int | None, default: int) -> int:
    return default if given is None else given


def _has_children(inode: rows.Inode) -> bool:
    return stat.S_ISDIR(inode.mode) and inode.size > 0
