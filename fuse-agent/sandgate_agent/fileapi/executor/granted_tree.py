"""The part of a Drive that a caller was granted. It is entered name by name, following no symlink.

A method that raises `WouldBlock` may have made parents, and nothing else. It can be called again.
"""

import stat

from msgspec.structs import replace

from sandgate_agent.drive import api
from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi import entries, failures, paths, steps
from sandgate_agent.fileapi.executor.change_listener import DEFAULT_OWNER, ChangeListener
from sandgate_agent.fileapi.paths import Path

REMOVALS_A_STEP = 64

# A grant's root is made by the first write, and is an empty directory until then.
UNMADE = rows.Inode(0, stat.S_IFDIR | 0o755, DEFAULT_OWNER, DEFAULT_OWNER, 2, 0, 0, 0, 0, b"")


class Granted:
    def __init__(self, drive: api.Drive, scope: Path, witness: ChangeListener) -> None:
        self._drive, self._scope, self._witness = drive, scope, witness

    def find(self, path: Path, *, writing: bool = False) -> rows.Inode | None:
        """For `writing`, a file on the way is a conflict. Otherwise it only means that nothing is there."""
        inode, rest = self._descend(path)
        if not rest:
            return inode
        if writing or not stat.S_ISREG(inode.mode):
            self._require_directory(inode, path[: len(path) - len(rest)])
        return None if path else UNMADE

    def existing(self, path: Path) -> rows.Inode:
        inode = self.find(path)
        if inode is None:
            raise failures.not_found(f"{paths.quoted(path)} does not exist")
        if stat.S_ISDIR(inode.mode):
            uid, gid = self._witness.owner(inode)
            return replace(inode, uid=uid, gid=gid)
        return inode

    def replaceable(self, path: Path, conditions: steps.Conditions) -> rows.Inode | None:
        """What a file put at this path would replace."""
        old = self.find(path, writing=True)
        entries.check(conditions, path, old)
        if old and stat.S_ISDIR(old.mode):
            raise failures.conflict(f"{paths.quoted(path)} is a directory; name a file in it, or remove it")
        return old

    def install(
        self, inode: rows.Inode, path: Path, wanted: steps.Attributes, conditions: steps.Conditions
    ) -> rows.Inode:
        """A draft gets the attributes. A file that has a name already keeps its own."""
        old = self.replaceable(path, conditions)
        parent, whole = self._directory(path[:-1], wanted), self._scope + path
        final = (
            steps.Attributes() if inode.nlink else _inherit(wanted, inode, old, self._witness.owner(parent))
        )
        if old and old.ino != inode.ino:
            self._witness.losing(whole, old)
        inode = self._drive.install(
            inode.ino,
            parent.ino,
            path[-1],
            mode=final.mode,
            uid=final.uid,
            gid=final.gid,
            mtime_ns=final.mtime_ns,
        )
        self._witness.renamed(parent.ino, whole, old, inode)
        return inode

    def make_directory(self, path: Path, wanted: steps.Attributes) -> rows.Inode:
        if (old := self.find(path, writing=True)) and not stat.S_ISDIR(old.mode):
            raise failures.conflict(f"{paths.quoted(path)} is a {entries.noun(old)}; remove it first")
        inode = self._directory(path, wanted)
        if wanted != steps.Attributes():
            inode = self._drive.setattr(
                inode.ino, mode=wanted.mode, uid=wanted.uid, gid=wanted.gid, mtime_ns=wanted.mtime_ns
            )
            self._witness.altered(inode)
        uid, gid = self._witness.owner(inode)
        return replace(inode, uid=uid, gid=gid)

    def move(self, step: steps.Move) -> rows.Inode:
        path, to = step.path, step.to
        inode = self._leaving(path, step.conditions)
        if to == path:
            return inode
        if paths.within(to, path):
            raise failures.invalid(f"{paths.quoted(path)} cannot be moved into itself")
        old, is_directory = self.replaceable(to, steps.Conditions()), stat.S_ISDIR(inode.mode)
        if old and (is_directory or not step.overwrite):
            remedy = "remove it first" if is_directory else "give overwrite=true to replace it"
            raise failures.conflict(f"{paths.quoted(to)} exists; {remedy}")
        parent, new_parent = self.existing(path[:-1]).ino, self._directory(to[:-1], step.attributes).ino
        if old and old.ino == inode.ino:  # a rename would leave both names
            self._unlink(parent, path, inode)
            return self._drive.getattr(inode.ino)
        if old:
            self._witness.losing(self._scope + to, old)
        self._drive.rename(parent, path[-1], new_parent, to[-1])
        if is_directory:
            self._witness.moved_directory(self._scope + path)
        self._witness.renamed(parent, self._scope + path, inode)
        self._witness.renamed(new_parent, self._scope + to, old, inode)
        return self._drive.getattr(inode.ino)  # its row has just been written, so this cannot wait

    def remove(self, step: steps.Remove) -> rows.Inode | None:
        inode = self._leaving(step.path, step.conditions)
        if _is_filled(inode):
            if not step.recursive:
                raise failures.conflict(f"{paths.quoted(step.path)} is not empty; give recursive=true")
            # Emptying it changes its ETag, so the step that checks one does no more.
            if step.conditions == steps.Conditions():
                self._empty_some(inode.ino, step.path)
            return inode
        self._unlink(self.existing(step.path[:-1]).ino, step.path, inode)
        return None

    def _leaving(self, path: Path, conditions: steps.Conditions) -> rows.Inode:
        if not path:
            raise failures.invalid("'/' is the root, and stays; name what is in it")
        inode = self.existing(path)
        entries.check(conditions, path, inode)
        if self._witness.pins(self._scope + path):
            raise failures.conflict(
                f"{paths.quoted(path)} is or holds the root of the writing Sandbox's mount; stop that first"
            )
        return inode

    def _empty_some(self, directory: int, path: Path) -> None:
        way, stack, room = list(path), [directory], REMOVALS_A_STEP
        while stack and room > 0:
            batch = self._drive.listdir(stack[-1], limit=room)
            if not batch:
                del stack[-1], way[-1]
            for entry in batch:
                if _is_filled(entry.inode):
                    stack.append(entry.inode.ino)
                    way.append(entry.name)
                    break
                # Read again, since an earlier name in this batch may have been the same file's.
                self._unlink(stack[-1], (*way, entry.name), self._drive.getattr(entry.inode.ino))
                room -= 1

    def _unlink(self, parent: int, path: Path, inode: rows.Inode) -> None:
        self._witness.losing(self._scope + path, inode)
        (self._drive.rmdir if stat.S_ISDIR(inode.mode) else self._drive.unlink)(parent, path[-1])
        self._witness.renamed(parent, self._scope + path, inode)

    def _descend(self, path: Path) -> tuple[rows.Inode, Path]:
        """The last inode on the way, and the names that are left, which may include the scope's."""
        whole, inode = self._scope + path, self._drive.getattr(rows.ROOT)
        for depth, name in enumerate(whole):
            child = self._drive.lookup(inode.ino, name) if stat.S_ISDIR(inode.mode) else None
            if child is None:
                return inode, whole[depth:]
            if depth < len(self._scope) and not stat.S_ISDIR(child.mode):
                raise failures.conflict(
                    "the path that you were granted is no directory; ask the Drive's owner"
                )
            inode = child
        return inode, ()

    def _directory(self, path: Path, wanted: steps.Attributes) -> rows.Inode:
        """Made if need be."""
        inode, rest = self._descend(path)
        self._require_directory(inode, path[: len(path) - len(rest)])
        whole = self._scope + path
        for depth in range(len(whole) - len(rest), len(whole)):
            parent, (uid, gid) = inode.ino, self._witness.owner(inode)
            if depth >= len(self._scope):
                uid, gid = _first(wanted.uid, uid), _first(wanted.gid, gid)
            inode = self._drive.make(parent, whole[depth], stat.S_IFDIR | 0o755, uid=uid, gid=gid)
            self._witness.renamed(parent, whole[: depth + 1], inode)
        return inode

    def _require_directory(self, inode: rows.Inode, path: Path) -> None:
        if stat.S_ISLNK(inode.mode):
            raise failures.invalid(
                f"{paths.quoted(path)} is a symlink, and none is followed; use the real path"
            )
        if not stat.S_ISDIR(inode.mode):
            raise failures.conflict(f"{paths.quoted(path)} is a {entries.noun(inode)}, and not a directory")


def _inherit(
    wanted: steps.Attributes, draft: rows.Inode, old: rows.Inode | None, owner: tuple[int, int]
) -> steps.Attributes:
    uid, gid = (old.uid, old.gid) if old else owner
    # New content does not inherit setuid or setgid, as after a write.
    mode = old.mode & 0o1777 if old and stat.S_ISREG(old.mode) else draft.mode
    return steps.Attributes(
        mode=None if stat.S_ISLNK(draft.mode) else _first(wanted.mode, mode),
        uid=_first(wanted.uid, uid),
        gid=_first(wanted.gid, gid),
        mtime_ns=wanted.mtime_ns,
    )


def _first(given: int | None, default: int) -> int:
    return default if given is None else given


def _is_filled(inode: rows.Inode) -> bool:
    return stat.S_ISDIR(inode.mode) and inode.size > 0
