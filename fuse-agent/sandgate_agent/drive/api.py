"""The file-system operations of an open Drive, by inode number.

Any method may raise `errors.DriveError`, and any that reads or changes the tree may raise
`errors.WouldBlock`; the package's docstring has the threading contract. An inode that no longer exists is
ESTALE, and a change through a reader is EROFS.

Permission bits, the umask, clearing setuid and locks are the kernel's or the caller's business. The engine
keeps link counts, mtime and ctime, and what a setgid directory passes on. Reading never changes atime.
"""

import errno
import stat
from collections.abc import Callable
from time import time_ns

from msgspec.structs import replace

from sandgate_agent.drive import reader
from sandgate_agent.drive.base import errors, options
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops import directory_ops, file_ops, reports, temporary_files, tree_editor
from sandgate_agent.drive.writing import replacement, writer

MAX_READ = 2 << 20
NOMINAL_BYTES = 1 << 50
# Empty files use no bytes, so a quota bounds their number too.
QUOTA_BYTES_PER_INODE = 512
MIN_INODES = 1024


class Drive:
    """An open Drive, for reading or for writing. `opening.open_drive` makes one."""

    def __init__(self, session: writer.Writer | reader.Reader, settings: options.Options) -> None:
        self.writable = settings.writable
        # Gives changes their times; a mount replaces it with the kernel's clock.
        self.clock: Callable[[], int] = time_ns
        self._session = session
        self._lock = session.lock
        self._view = session.view
        self._held = session.held
        self._quota = settings.quota
        self._durability = settings.durability

    def getattr(self, ino: int) -> rows.Inode:
        with self._lock:
            view = self._session.view_of(ino)
            return view.inode(ino) if view is self._view else replace(view.inode(ino), nlink=0)

    def lookup(self, parent: int, name: bytes) -> rows.Inode | None:
        """The inode of that name, or None. "." and ".." are not entries: use `Inode.parent`."""
        with self._lock:
            return directory_ops.lookup(self._view, parent, name)

    def links(self, ino: int) -> list[tuple[int, bytes]]:
        """Every (parent, name) of an inode. The root and an unlinked file have none."""
        with self._lock:
            view = self._session.view_of(ino)
            return directory_ops.links(view, view.inode(ino)) if view is self._view else []

    def listdir(
        self, ino: int, offset: int = 0, *, limit: int = 256, end: int | None = None
    ) -> list[reports.DirEntry]:
        """Some of the entries after `offset`, without "." and "..". Only an empty list means the end.

        An entry keeps its offset while it stays in the directory, on every node. To leave out entries
        made since a listing began, give the `next_offset` that the directory had then as `end`.
        """
        with self._lock:
            return directory_ops.listing(self._view, ino, offset, limit, end)

    def sorted_names(self, ino: int, after: bytes = b"", *, limit: int = 256) -> list[reports.DirEntry]:
        """As `listdir`, but in the order of the names' bytes. `after` need not exist."""
        with self._lock:
            return directory_ops.sorted_listing(self._view, ino, after, limit)

    def readlink(self, ino: int) -> bytes:
        inode = self.getattr(ino)
        if not stat.S_ISLNK(inode.mode):
            raise errors.Refused(errno.EINVAL, "not a symlink")
        return inode.target

    def read(self, ino: int, offset: int, size: int) -> bytes:
        """Fewer than `size` bytes come back only at the end of the file, or past MAX_READ."""
        with self._lock:
            return file_ops.read(self._session.view_of(ino), ino, offset, min(size, MAX_READ))

    def seek(self, ino: int, offset: int, *, to_data: bool) -> int:
        """The next offset with data, or in a hole. ENXIO past the end."""
        with self._lock:
            return file_ops.seek(self._session.view_of(ino), ino, offset, to_data=to_data)

    def getxattr(self, ino: int, name: bytes) -> bytes:
        """ENODATA if it is not set, as no name outside `user.` ever is."""
        with self._lock:
            value = file_ops.xattrs(self._session.view_of(ino), ino).get(name)
        if value is None:
            raise errors.Refused(errno.ENODATA, "no such attribute")
        return value

    def listxattr(self, ino: int) -> list[bytes]:
        with self._lock:
            return sorted(file_ops.xattrs(self._session.view_of(ino), ino))

    def make(
        self,
        parent: int,
        name: bytes,
        mode: int,
        *,
        uid: int = 0,
        gid: int = 0,
        rdev: int = 0,
        target: bytes = b"",
    ) -> rows.Inode:
        """Make a file, directory, symlink (to `target`), FIFO, socket or device, as `mode` says."""
        with self._lock:
            self._session.check_writable()
            view = self._view
            change, inode = directory_ops.make(view, parent, name, mode, uid, gid, rdev, target, self.clock())
            self._check_inode_quota()
            self._session.apply(change)
            return inode

    def make_temporary(self, *, key: bytes = b"", target: bytes | None = None) -> rows.Inode:
        """Make a file, or a symlink to `target`, that has no name until `install` gives it one.

        Without a `key` the caller holds it, and must `release` it. With one it outlasts this writer.
        """
        with self._lock:
            self._session.check_writable()
            change, inode = temporary_files.make(self._view, key, target, self.clock())
            self._check_inode_quota()
            self._session.apply(change)
            if not key:
                self._held[inode.ino] = 1
            return inode

    def find_temporary(self, key: bytes) -> rows.Inode | None:
        """The temporary file with that key, unless it has expired."""
        with self._lock:
            found = (each for each in temporary_files.with_keys(self._view) if each.name == key)
            return next((each for each in found if temporary_files.is_resumable(each, self.clock())), None)

    def discard_temporary(self, key: bytes) -> None:
        with self._lock:
            self._session.check_writable()
            for inode in temporary_files.with_keys(self._view):
                if inode.name == key:
                    self._session.apply(directory_ops.delete_orphan(self._view, inode.ino))

    def install(
        self,
        ino: int,
        parent: int,
        name: bytes,
        *,
        mode: int | None = None,
        uid: int | None = None,
        gid: int | None = None,
        mtime_ns: int | None = None,
    ) -> rows.Inode:
        """Give a temporary file its name, or a file one more, and set these attributes, all in one change.

        A file that already has the name is replaced.
        """
        with self._lock:
            self._session.check_writable()
            view, now = self._view, self.clock()
            _, inode = file_ops.setattr(view, ino, mode, uid, gid, None, None, mtime_ns, now)
            change, inode = directory_ops.install(view, inode, parent, name, self._held, now)
            self._session.apply(change)
            self._session.on_named(ino)
            return inode

    def link(self, ino: int, parent: int, name: bytes) -> rows.Inode:
        with self._lock:
            self._session.check_writable()
            change, inode = directory_ops.link(self._view, ino, parent, name, self.clock())
            self._session.apply(change)
            return inode

    def unlink(self, parent: int, name: bytes) -> None:
        """Remove a name. With its last name the inode goes too, unless it is held: see `hold`."""
        with self._lock:
            self._session.check_writable()
            self._session.apply(
                directory_ops.remove(self._view, parent, name, False, self._held, self.clock())
            )

    def rmdir(self, parent: int, name: bytes) -> None:
        with self._lock:
            self._session.check_writable()
            self._session.apply(
                directory_ops.remove(self._view, parent, name, True, self._held, self.clock())
            )

    def rename(self, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int = 0) -> None:
        """`flags` is as for renameat2: 0, RENAME_NOREPLACE (1) or RENAME_EXCHANGE (2)."""
        with self._lock:
            self._session.check_writable()
            change = directory_ops.rename(
                self._view, parent, name, new_parent, new_name, flags, self._held, self.clock()
            )
            if change is not None:
                self._session.apply(change)

    def setattr(
        self,
        ino: int,
        *,
        mode: int | None = None,
        uid: int | None = None,
        gid: int | None = None,
        size: int | None = None,
        atime_ns: int | None = None,
        mtime_ns: int | None = None,
        rdev: int | None = None,
    ) -> rows.Inode:
        """Change what is given, at once. Type bits in `mode` are ignored; `size` truncates or extends."""
        with self._lock:
            self._session.check_writable()
            change, inode = file_ops.setattr(
                self._view, ino, mode, uid, gid, size, atime_ns, mtime_ns, self.clock()
            )
            if rdev is not None:
                inode = change.rows[rows.key(ino, rows.INODE)] = replace(inode, rdev=rdev)
            self._session.apply(change)
            return inode

    def truncate(self, ino: int, size: int) -> rows.Inode:
        return self.setattr(ino, size=size)

    def write(self, ino: int, offset: int, data: bytes, *, keep_mtime: bool = False) -> int:
        """Write all of `data` or none of it, and return its length."""
        with self._lock:
            self._session.check_writable()
            change = file_ops.write(self._view, ino, offset, len(data), self.clock(), keep_mtime=keep_mtime)
            if data:
                self._check_quota(change)
                self._session.apply(change, data)
            return len(data)

    def fallocate(self, ino: int, mode: int, offset: int, length: int) -> None:
        """`mode` is as for fallocate(2). It checks that the quota has room, but sets none aside."""
        with self._lock:
            self._session.check_writable()
            change, zeros = file_ops.fallocate(self._view, ino, mode, offset, length, self.clock())
            if self._quota is not None and not mode & file_ops.PUNCH_HOLE:
                self._check_quota(
                    rows.Change({}, file_ops.holes_in(self._view, ino, offset, offset + length))
                )
            self._session.apply(change, zeros)

    def setxattr(self, ino: int, name: bytes, value: bytes, flags: int = 0) -> None:
        """`flags` is 0, XATTR_CREATE (1) or XATTR_REPLACE (2). A name outside `user.` is ENOTSUP."""
        with self._lock:
            self._session.check_writable()
            change = file_ops.set_xattr(self._view, ino, name, value, flags, self.clock())
            if change.rows:
                self._check_quota(change)
                self._session.apply(change)

    def removexattr(self, ino: int, name: bytes) -> None:
        with self._lock:
            self._session.check_writable()
            self._session.apply(file_ops.set_xattr(self._view, ino, name, None, 0, self.clock()))

    def hold(self, ino: int) -> None:
        """Keep an inode usable, even with no name left, until as many calls of `release`. Never raises.

        Call it for each open. On a reader it keeps a file readable after the writer has deleted it.
        """
        with self._lock:
            self._held[ino] = self._held.get(ino, 0) + 1

    def release(self, ino: int) -> None:
        """Undo one `hold`; the last one deletes an inode that has no name. Never raises."""
        with self._lock:
            count = self._held.pop(ino, 0) - 1
            if count > 0:
                self._held[ino] = count
            else:
                self._session.on_released(ino)

    def drop_unheld(self) -> None:
        """Delete the unlinked files that nobody holds.

        Call this after `opening.inherit`, once every file that is still open has had its `hold`.
        """
        with self._lock:
            self._session.drop_unheld()

    def observe(self, *, before_change: Callable[[int, int], None], on_status: Callable[[], None]) -> None:
        """`before_change` is told where in the journal each change is about to go: see `replayed_to`.

        `on_status` is called from the Drive's own thread, when that has changed the status.
        """
        self._session.on_status = on_status
        if isinstance(self._session, writer.Writer):
            self._session.appender.before_change = before_change

    def replayed_to(self) -> tuple[int, int]:
        """Where replay of the previous writer's journal ended.

        If `before_change` told that writer a position before this one, the change was made. Otherwise it was
        lost.
        """
        return self._session.replayed_to if isinstance(self._session, writer.Writer) else (0, 0)

    def position(self) -> reports.Position | None:
        """What a reader shows now, to give to `opening.inherit`. None for a writer."""
        with self._lock:
            return self._session.position()

    def fsync(self) -> errors.WouldBlock | None:
        """Make every change so far, to any file, as durable as the Drive's durability says.

        None means that it already is. Otherwise it is once `wait()` has returned: do not call again.
        """
        with self._lock:
            return self._session.fsync(self._durability)

    def flush(self) -> errors.WouldBlock | None:
        """As `fsync`, but always as far as the store."""
        with self._lock:
            return self._session.fsync("Store")

    def statfs(self) -> reports.Space:
        with self._lock:
            total = NOMINAL_BYTES if self._quota is None else self._quota
            return reports.Space(
                total_bytes=total,
                free_bytes=max(0, total - self._view.used),
                total_inodes=_inode_limit(total),
                free_inodes=max(0, _inode_limit(total) - self._view.inodes),
            )

    def status(self) -> reports.Status:
        """Cheap, and never raises."""
        with self._lock:
            return self._session.status()

    def configure(self, *, quota: int | None, durability: options.Durability) -> None:
        """Both apply from the next operation. Over a lowered quota, only growth is refused."""
        with self._lock:
            self._quota, self._durability = quota, durability

    def note_start(self) -> errors.WouldBlock | None:
        """Have the marks keep the state in which the Drive was found. It returns as `fsync` does."""
        start = self._session.start_mark
        return errors.WouldBlock("the start is being noted", start.note) if start.is_due else None

    def begin_replacement(self) -> replacement.Replacement:
        """Blocks. Publish everything, and make changes wait until `end_replacement`."""
        with self._lock:
            self._session.check_writable()
        self._writer.replacement.begin()
        return self._writer.replacement

    def check_room(self, edited: tree_editor.Edited) -> None:
        """Refuse a replacement that would grow past the quota. Its orphans count as gone."""
        freed = sum(each.allocated + each.xattr_bytes for each in edited.orphans)
        with self._lock:
            self._check_quota(rows.Change({}, edited.used_bytes - freed - self._view.used))
            inodes = edited.inodes - len(edited.orphans)
            if self._quota is not None and inodes > max(self._view.inodes, _inode_limit(self._quota)):
                raise errors.Refused(errno.EDQUOT, f"the Drive's quota does not allow {inodes} files")

    def end_replacement(self) -> reports.Changes | None:
        """As `advance`, to the commit that the replacement published. Call `delete_orphans` afterwards."""
        edited = self._writer.replacement.end(held=self._held.__contains__)
        return edited.changes if edited else None

    def delete_orphans(self) -> None:
        """Blocks. Free what a replacement removed, and nobody holds. Never raises."""
        self._writer.delete_deferred()

    def announce(self) -> reports.Changes | None:
        """What the next `advance` will return. A newer commit then waits for the one after."""
        with self._lock:
            return self._session.announce() if isinstance(self._session, reader.Reader) else None

    def advance(self) -> reports.Changes | None:
        """Move a reader to the newest commit that it has heard of, and say what changed. Never raises.

        Call it when `on_commit` says so, between operations, and then invalidate what the kernel has
        cached. None means that there is nothing newer, as is always so for a writer.
        """
        with self._lock:
            return self._session.advance()

    def close(self) -> None:
        """Publish everything, then give the Drive up. Blocks. Changes are refused from now on.

        After an error the journal and the Drive are still held, and publishing goes on: call this again,
        or `abandon`. After success, calling it again does nothing.
        """
        self._session.close()

    def abandon(self) -> None:
        """Stop as a crash would: unlock the state directory, but keep the journal and the Drive."""
        self._session.abandon()

    @property
    def _writer(self) -> writer.Writer:
        assert isinstance(self._session, writer.Writer)
        return self._session

    def _check_inode_quota(self) -> None:
        if self._quota is not None and (inodes := self._view.inodes) >= _inode_limit(self._quota):
            raise errors.Refused(errno.EDQUOT, f"the Drive's quota allows no more than {inodes} files")

    def _check_quota(self, change: rows.Change) -> None:
        if self._quota is not None and change.used > 0 and self._view.used + change.used > self._quota:
            raise errors.Refused(errno.EDQUOT, f"the Drive's quota of {self._quota} bytes is used up")


def _inode_limit(quota: int) -> int:
    return max(MIN_INODES, quota // QUOTA_BYTES_PER_INODE)
