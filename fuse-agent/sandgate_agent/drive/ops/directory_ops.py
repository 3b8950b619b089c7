"""Operations on directories. Each reads a view and returns the `Change` to make, so none can half succeed."""

import errno
import stat
from collections.abc import Container

from msgspec.structs import replace

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops import reports
from sandgate_agent.drive.tree.view import View

RENAME_NOREPLACE, RENAME_EXCHANGE = 1, 2

_DEVICES = frozenset({stat.S_IFCHR, stat.S_IFBLK})
_TYPES = _DEVICES | {stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK}
_KEY_ONLY = rows.KeyOnly()


def lookup(view: View, parent: int, name: bytes) -> rows.Inode | None:
    entry: rows.Entry | None = view.get(rows.key(parent, rows.ENTRY) + name)
    if entry is not None:
        return view.inode(entry.ino)
    _check_length(name)
    _directory(view, parent)
    return None


def links(view: View, inode: rows.Inode) -> list[tuple[int, bytes]]:
    if not inode.nlink or inode.ino == rows.ROOT:
        return []
    found = [(inode.parent, inode.name)]
    if inode.nlink > 1 and not stat.S_ISDIR(inode.mode):
        found += [rows.link_of(key) for key, _ in view.scan(inode.ino, rows.LINK)]
    return found


def listing(view: View, ino: int, offset: int, limit: int, end: int | None) -> list[reports.DirEntry]:
    entries: list[reports.DirEntry] = []
    directory = _directory(view, ino)
    if not directory.size or offset + 1 >= directory.next_offset:
        return entries
    try:
        for key, slot in view.scan(ino, rows.SLOT, max(0, offset + 1)):
            at = rows.number_of(key)
            if end is not None and at >= end:
                break
            entries.append(reports.DirEntry(slot.name, at, view.inode(slot.ino)))
            if len(entries) >= limit:
                break
    except errors.WouldBlock:
        if not entries:
            raise
    return entries


def sorted_listing(view: View, ino: int, after: bytes, limit: int) -> list[reports.DirEntry]:
    entries: list[reports.DirEntry] = []
    if not _directory(view, ino).size:
        return entries
    try:
        for key, entry in view.scan_from(ino, rows.ENTRY, rows.key(ino, rows.ENTRY) + after + b"\0"):
            entries.append(reports.DirEntry(key[rows.PREFIX_BYTES :], entry.offset, view.inode(entry.ino)))
            if len(entries) >= limit:
                break
    except errors.WouldBlock:
        if not entries:
            raise
    return entries


def make(
    view: View, parent: int, name: bytes, mode: int, uid: int, gid: int, rdev: int, target: bytes, now: int
) -> tuple[rows.Change, rows.Inode]:
    directory = _require_unused(view, parent, name)
    kind = stat.S_IFMT(mode) or stat.S_IFREG
    if kind not in _TYPES:
        raise errors.Refused(errno.EINVAL, f"mode {mode:o} is no kind of file")
    if kind == stat.S_IFLNK:
        check_target(target)
        mode = 0o777
    else:
        target = b""
    is_directory = kind == stat.S_IFDIR
    if directory.mode & stat.S_ISGID:
        gid = directory.gid
        mode |= stat.S_ISGID if is_directory else 0
    ino, offset = view.next_inode, directory.next_offset
    if ino > rows.MAX_INODE:
        raise errors.Refused(errno.ENOSPC, "the Drive has used every inode number")
    mode, rdev = kind | mode & 0o7777, rdev if kind in _DEVICES else 0
    inode = rows.Inode(
        ino, mode, uid, gid, 1 + is_directory, now, now, now, parent, name, len(target), 0, rdev, target
    )
    changed: dict[bytes, rows.Row | None] = {
        rows.key(ino, rows.INODE): inode,
        rows.key(parent, rows.ENTRY) + name: rows.Entry(ino, offset),
        rows.numbered_key(parent, rows.SLOT, offset): rows.Slot(ino, name),
        rows.key(parent, rows.INODE): replace(
            directory,
            size=directory.size + 1,
            nlink=directory.nlink + is_directory,
            next_offset=offset + 1,
            mtime_ns=now,
            ctime_ns=now,
        ),
    }
    return rows.Change(changed, 0, 1), inode


def link(view: View, ino: int, parent: int, name: bytes, now: int) -> tuple[rows.Change, rows.Inode]:
    inode = view.inode(ino)
    directory = _require_unused(view, parent, name)
    if stat.S_ISDIR(inode.mode):
        raise errors.Refused(errno.EPERM, "a directory cannot have a second name")
    if not inode.nlink:
        raise errors.Refused(errno.ENOENT, "the file has been deleted")
    if inode.nlink >= rows.MAX_LINKS:
        raise errors.Refused(errno.EMLINK, f"a file can have at most {rows.MAX_LINKS} names")
    builder = _ChangeBuilder(view, now)
    builder.add_entry(parent, name, inode, directory.next_offset)
    builder.change.rows[rows.link_key(ino, parent, name)] = _KEY_ONLY
    return builder.change, builder.put(replace(inode, nlink=inode.nlink + 1, ctime_ns=now))


def install(
    view: View, inode: rows.Inode, parent: int, name: bytes, held: Container[int], now: int
) -> tuple[rows.Change, rows.Inode]:
    """Name a temporary file, or link a file, replacing whatever has that name. `inode` is stored as given."""
    directory, taken = _find(view, parent, name)
    if stat.S_ISDIR(inode.mode) or (inode.parent and not inode.nlink):
        raise errors.Refused(errno.EPERM, "a directory or a deleted file cannot be given a name")
    if inode.nlink >= rows.MAX_LINKS:
        raise errors.Refused(errno.EMLINK, f"a file can have at most {rows.MAX_LINKS} names")
    builder = _ChangeBuilder(view, now)
    if taken is not None:
        if taken.ino == inode.ino:
            return builder.change, builder.put(inode)
        other = view.inode(taken.ino)
        _check_removable(other, False)
        builder.remove_entry(parent, name, other, taken.offset)
        builder.drop_link(other, parent, name, held)
    builder.add_entry(parent, name, inode, taken.offset if taken else directory.next_offset)
    if inode.nlink:
        builder.change.rows[rows.link_key(inode.ino, parent, name)] = _KEY_ONLY
    else:
        builder.change.rows[rows.numbered_key(0, rows.ORPHAN, inode.ino)] = None
        inode = replace(inode, parent=parent, name=name)
    return builder.change, builder.put(replace(inode, nlink=inode.nlink + 1, ctime_ns=now))


def remove(
    view: View, parent: int, name: bytes, is_directory: bool, held: Container[int], now: int
) -> rows.Change:
    entry, inode = _require_entry(view, parent, name)
    _check_removable(inode, is_directory)
    builder = _ChangeBuilder(view, now)
    builder.remove_entry(parent, name, inode, entry.offset)
    builder.drop_link(inode, parent, name, held)
    return builder.change


def rename(
    view: View,
    parent: int,
    name: bytes,
    new_parent: int,
    new_name: bytes,
    flags: int,
    held: Container[int],
    now: int,
) -> rows.Change | None:
    """None if both names are the same file, which is a success that changes nothing."""
    if flags not in (0, RENAME_NOREPLACE, RENAME_EXCHANGE):
        raise errors.Refused(errno.EINVAL, f"rename flags {flags} are not supported")
    entry, inode = _require_entry(view, parent, name)
    destination, taken = _find(view, new_parent, new_name)
    if taken is None and flags == RENAME_EXCHANGE:
        raise errors.Refused(errno.ENOENT, "there is nothing to exchange with")
    if taken is not None and flags == RENAME_NOREPLACE:
        raise errors.Refused(errno.EEXIST, "the new name exists")
    if parent != new_parent and _contains(view, inode, new_parent):
        raise errors.Refused(errno.EINVAL, "a directory cannot be moved into itself")

    builder = _ChangeBuilder(view, now)
    builder.remove_entry(parent, name, inode, entry.offset)
    # A name that is replaced keeps its offset, and so does an entry renamed within its directory:
    # a listing in progress then neither repeats nor misses it.
    offset = entry.offset if parent == new_parent else destination.next_offset
    if taken is not None:
        if taken.ino == inode.ino:
            return None
        other, offset = view.inode(taken.ino), taken.offset
        if parent != new_parent and _contains(view, other, parent):
            code = errno.EINVAL if flags == RENAME_EXCHANGE else errno.ENOTEMPTY
            raise errors.Refused(code, "the new name is a directory that holds the old one")
        builder.remove_entry(new_parent, new_name, other, offset)
        if flags == RENAME_EXCHANGE:
            builder.add_entry(parent, name, other, entry.offset)
            builder.move_link(other, (new_parent, new_name), (parent, name))
        else:
            _check_removable(other, stat.S_ISDIR(inode.mode))
            builder.drop_link(other, new_parent, new_name, held)
    builder.add_entry(new_parent, new_name, inode, offset)
    builder.move_link(inode, (parent, name), (new_parent, new_name))
    return builder.change


def delete_orphan(view: View, ino: int) -> rows.Change:
    """Delete an orphan: an inode that lost its last name while it was held."""
    change = rows.Change({rows.numbered_key(0, rows.ORPHAN, ino): None})
    _delete(change, view.inode(ino))
    return change


def orphans(view: View) -> list[int]:
    return [rows.number_of(key) for key, _ in view.scan(0, rows.ORPHAN)]


class _ChangeBuilder:
    """A change being put together, in which one directory may be edited several times."""

    def __init__(self, view: View, now: int) -> None:
        self._view, self._now = view, now
        self._edited: dict[int, rows.Inode] = {}
        self.change = rows.Change({})

    def put(self, inode: rows.Inode) -> rows.Inode:
        self._edited[inode.ino] = self.change.rows[rows.key(inode.ino, rows.INODE)] = inode
        return inode

    def add_entry(self, parent: int, name: bytes, inode: rows.Inode, offset: int) -> None:
        self.change.rows[rows.key(parent, rows.ENTRY) + name] = rows.Entry(inode.ino, offset)
        self.change.rows[rows.numbered_key(parent, rows.SLOT, offset)] = rows.Slot(inode.ino, name)
        self._update_parent(parent, inode, 1, offset)

    def remove_entry(self, parent: int, name: bytes, inode: rows.Inode, offset: int) -> None:
        self.change.rows[rows.key(parent, rows.ENTRY) + name] = None
        self.change.rows[rows.numbered_key(parent, rows.SLOT, offset)] = None
        self._update_parent(parent, inode, -1, offset)

    def move_link(self, inode: rows.Inode, old: tuple[int, bytes], new: tuple[int, bytes]) -> None:
        if (inode.parent, inode.name) == old:
            self.put(replace(inode, parent=new[0], name=new[1], ctime_ns=self._now))
        else:
            self.change.rows[rows.link_key(inode.ino, *old)] = None
            self.change.rows[rows.link_key(inode.ino, *new)] = _KEY_ONLY
            self.put(replace(inode, ctime_ns=self._now))

    def drop_link(self, inode: rows.Inode, parent: int, name: bytes, held: Container[int]) -> None:
        if inode.nlink > 1 and not stat.S_ISDIR(inode.mode):
            if (inode.parent, inode.name) == (parent, name):
                # Another link moves from its own row into the inode.
                parent, name = rows.link_of(next(self._view.scan(inode.ino, rows.LINK))[0])
                inode = replace(inode, parent=parent, name=name)
            self.change.rows[rows.link_key(inode.ino, parent, name)] = None
            self.put(replace(inode, nlink=inode.nlink - 1, ctime_ns=self._now))
        elif inode.ino in held:
            self.change.rows[rows.numbered_key(0, rows.ORPHAN, inode.ino)] = _KEY_ONLY
            self.change.orphan = inode.ino
            self.put(replace(inode, nlink=0, ctime_ns=self._now))
        else:
            _delete(self.change, inode)

    def _update_parent(self, parent: int, child: rows.Inode, step: int, offset: int) -> None:
        directory = self._edited.get(parent) or self._view.inode(parent)
        self.put(
            replace(
                directory,
                size=directory.size + step,
                nlink=directory.nlink + step * stat.S_ISDIR(child.mode),
                next_offset=max(directory.next_offset, offset + 1),
                mtime_ns=self._now,
                ctime_ns=self._now,
            )
        )


def _delete(change: rows.Change, inode: rows.Inode) -> None:
    change.rows[rows.key(inode.ino, rows.INODE)] = None
    if inode.xattr_bytes:
        change.rows[rows.key(inode.ino, rows.XATTRS)] = None
    if inode.allocated:
        change.cut = inode.ino, 0
    change.used = -inode.allocated - inode.xattr_bytes
    change.inodes = -1


def _directory(view: View, ino: int) -> rows.Inode:
    inode = view.inode(ino)
    if not stat.S_ISDIR(inode.mode):
        raise errors.Refused(errno.ENOTDIR, f"inode {ino} is not a directory")
    return inode


def _find(view: View, parent: int, name: bytes) -> tuple[rows.Inode, rows.Entry | None]:
    directory = _directory(view, parent)
    _check_length(name)
    # 47 is "/"; looking for a number is the quicker search.
    if name in (b"", b".", b"..") or 47 in name or 0 in name:
        raise errors.Refused(errno.EINVAL, f"{name!r} cannot be a name")
    if not directory.nlink:
        raise errors.Refused(errno.ENOENT, "the directory has been deleted")
    return directory, view.get(rows.key(parent, rows.ENTRY) + name)


def _require_unused(view: View, parent: int, name: bytes) -> rows.Inode:
    directory, entry = _find(view, parent, name)
    if entry is not None:
        raise errors.Refused(errno.EEXIST, "the name exists")
    return directory


def _require_entry(view: View, parent: int, name: bytes) -> tuple[rows.Entry, rows.Inode]:
    _, entry = _find(view, parent, name)
    if entry is None:
        raise errors.Refused(errno.ENOENT, "no such name")
    return entry, view.inode(entry.ino)


def _contains(view: View, inode: rows.Inode, directory: int) -> bool:
    if not stat.S_ISDIR(inode.mode):
        return False
    while directory not in (inode.ino, rows.ROOT):
        directory = view.inode(directory).parent
    return directory == inode.ino


def _check_removable(inode: rows.Inode, is_directory: bool) -> None:
    if not stat.S_ISDIR(inode.mode):
        if is_directory:
            raise errors.Refused(errno.ENOTDIR, "the name is not a directory")
    elif not is_directory:
        raise errors.Refused(errno.EISDIR, "the name is a directory")
    elif inode.size:
        raise errors.Refused(errno.ENOTEMPTY, "the directory is not empty")


def _check_length(name: bytes) -> None:
    if len(name) > rows.MAX_NAME:
        raise errors.Refused(errno.ENAMETOOLONG, f"a name can have at most {rows.MAX_NAME} bytes")


def check_target(target: bytes) -> None:
    if not target:
        raise errors.Refused(errno.ENOENT, "a symlink needs a target")
    if len(target) > rows.MAX_TARGET:
        raise errors.Refused(
            errno.ENAMETOOLONG, f"a symlink's target can have at most {rows.MAX_TARGET} bytes"
        )
