"""pyfuse3's handlers. They find the volume, ask its tree, and note what the reply lets the kernel cache."""

import errno
import functools
import logging
import os
import stat
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any, Concatenate, ParamSpec, TypeVar

import pyfuse3
from pyfuse3 import EntryAttributes, FileInfo, RequestContext

from sandgate_agent.drive import errors, rows
from sandgate_agent.fs import handles, kernel, moves, replies, table
from sandgate_agent.fs import runtime as runtimes
from sandgate_agent.fs import volume as volumes

P = ParamSpec("P")
T = TypeVar("T")

_NEVER_STORED = (b"security.", b"system.", b"trusted.")

logger = logging.getLogger(__name__)


def refusal(error: Exception, operation: str) -> pyfuse3.FUSEError:
    """The errno for any failure. pyfuse3 would end the mount on any other exception."""
    if isinstance(error, errors.Refused):
        return pyfuse3.FUSEError(error.errno)
    if isinstance(error, errors.DriveError):
        logger.warning("%s failed: %s", operation, error)
        return pyfuse3.FUSEError(error.errno)
    logger.error("%s failed unexpectedly", operation, exc_info=error)
    return pyfuse3.FUSEError(errno.EIO)


def request(
    handler: Callable[Concatenate["Server", P], T],
) -> Callable[Concatenate["Server", P], Coroutine[Any, Any, T]]:
    """Run a handler from the start until it no longer has to wait."""

    @functools.wraps(handler)
    async def answer(server: "Server", /, *args: P.args, **kwargs: P.kwargs) -> T:
        server.requests += 1
        try:
            while True:
                try:
                    return handler(server, *args, **kwargs)
                except errors.WouldBlock as blocked:
                    await server.runtime.wait(blocked.wait, on_store=True)
        except Exception as error:
            raise refusal(error, handler.__name__) from None

    return answer


class Server(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(self, runtime: runtimes.Runtime) -> None:
        self.runtime = runtime
        self.volumes: list[volumes.Volume] = []  # by slot
        self.cache = kernel.Cache()
        self.handles = handles.Handles()
        self.requests = 0
        self._reverting: set[int] = set()

    def init(self) -> None:
        self.cache.inodes[pyfuse3.ROOT_INODE] = table.Known(lookups=1, directory=True)

    @request
    def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        volume, parent = self._locate(parent_inode)
        if inode := volume.tree.lookup(parent, name, ctx):
            return self._found(volume, inode, parent_inode, name)
        cached = volume.tree.caches_misses and self.cache.missed(parent_inode, name)
        return replies.CACHED_MISS if cached else replies.MISS

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for ino, lookups in inode_list:
            try:
                if self.cache.forget(ino, lookups) and (place := self._locate_if_current(ino)):
                    place[0].tree.forget(place[1])
            except Exception as error:
                refusal(error, "forget")  # there is no reply to carry it

    @request
    def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        volume, number = self._locate(inode)
        found = volume.tree.getattr(number, ctx)
        if found.nlink > 1 and not stat.S_ISDIR(found.mode):
            self.cache.linked(inode)
        return self._attributes(inode, found)

    @request
    def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        volume, number = self._locate(inode)
        changes = replies.requested(attr, fields)
        if inode == volume.top and changes.get("mode", 0) & stat.S_ISGID:
            changes.setdefault("gid", volume.gid)  # pass on the group that the root is shown with
        return self._attributes(inode, volume.tree.setattr(number, changes, ctx))

    @request
    def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        volume, number = self._locate(inode)
        return volume.tree.readlink(number, ctx)

    @request
    def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return self._make(parent_inode, name, mode, ctx, rdev=rdev)

    @request
    def mkdir(self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext) -> EntryAttributes:
        return self._make(parent_inode, name, mode, ctx)

    @request
    def symlink(self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext) -> EntryAttributes:
        return self._make(parent_inode, name, stat.S_IFLNK | 0o777, ctx, target=target)

    @request
    def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        try:
            entry = self._make(parent_inode, name, stat.S_IFREG | stat.S_IMODE(mode), ctx)
        except errors.Refused as error:
            if error.errno == errno.EEXIST and not flags & os.O_EXCL:
                # The file API has made it since the kernel's miss. This has the kernel look again.
                raise errors.Refused(errno.ESTALE, "the name exists by now") from error
            raise
        return FileInfo(self.handles.open(entry.st_ino, ctx, writing=bool(flags & os.O_ACCMODE))), entry

    @request
    def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        volume, number, parent = self._locate_both(inode, new_parent_inode)
        return self._found(
            volume, volume.tree.link(number, parent, new_name, ctx), new_parent_inode, new_name
        )

    @request
    def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        volume, parent = self._locate(parent_inode)
        self._removed(volume, volume.tree.remove(parent, name, ctx, directory=False), (parent_inode, name))

    @request
    def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        volume, parent = self._locate(parent_inode)
        self._removed(volume, volume.tree.remove(parent, name, ctx, directory=True), (parent_inode, name))

    async def rename(
        self,
        parent_inode_old: int,
        name_old: bytes,
        parent_inode_new: int,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        await self._rename((parent_inode_old, name_old), (parent_inode_new, name_new), flags, {}, ctx)

    @request
    def _rename(
        self,
        old: kernel.Name,
        new: kernel.Name,
        flags: int,
        surveys: dict[int, moves.Survey],
        ctx: RequestContext,
    ) -> None:
        volume, parent, new_parent = self._locate_both(old[0], new[0])
        moved, other = volume.tree.rename(moves.Move(parent, old[1], new_parent, new[1], flags, surveys), ctx)
        self.cache.doubts.renamed(old, new)
        self.cache.unnamed(volume.ino(moved), *old)
        if other is not None:
            self._removed(volume, other, new)
            if flags & moves.EXCHANGE:
                self.cache.named(volume.ino(other), *old)
        self.cache.named(volume.ino(moved), *new)
        # Misses move with their directory, to paths that may be denied. The kernel holds its locks until
        # we reply, so they can only be dropped afterwards.
        if carried := {volume.ino(number) for survey in surveys.values() for number in survey.visited}:
            self._invalidate_later(kernel.Stale(names=self.cache.take_misses(carried.__contains__)))

    @request
    def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        volume, number = self._locate(inode)
        volume.tree.open(number, flags, ctx)
        return FileInfo(self.handles.open(inode, ctx, writing=bool(flags & os.O_ACCMODE)))

    @request
    def read(self, fh: int, off: int, size: int) -> bytes:
        volume, number = self._locate(fh & handles.INODE_MASK)
        return volume.tree.read(number, off, size, self.handles.openers.get(fh))

    @request
    def write(self, fh: int, off: int, buf: bytes) -> int:
        ino = fh & handles.INODE_MASK
        volume, number = self._locate(ino)
        try:
            return volume.tree.write(number, off, buf, self.handles.openers.get(fh))
        except errors.DriveError:
            # If this came from a shared mapping, the kernel's page still shows the bytes that were refused.
            if ino not in self._reverting:
                self._reverting.add(ino)
                self.runtime.spawn(functools.partial(self._revert, ino))
            raise

    @request
    def release(self, fh: int) -> None:
        self.handles.close(fh)
        if place := self._locate_if_current(fh & handles.INODE_MASK):
            place[0].tree.release(place[1])

    async def fsync(self, fh: int, datasync: bool) -> None:
        self.requests += 1
        try:
            behind = self._locate(fh & handles.INODE_MASK)[0].tree
            if pending := behind.fsync():
                await self.runtime.wait(pending.wait, on_store=behind.syncs_to_store)
        except Exception as error:
            raise refusal(error, "fsync") from None

    fsyncdir = fsync

    @request
    def opendir(self, inode: int, ctx: RequestContext) -> int:
        volume, number = self._locate(inode)
        volume.tree.opendir(number, ctx)
        return self.handles.open(inode, ctx, writing=False)

    @request
    def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        ino = fh & handles.INODE_MASK
        replied = False
        try:
            for name, child, inode, cookie in self._listing(fh, start_id):
                if not pyfuse3.readdir_reply(token, name, self._attributes(child, inode), cookie):
                    return
                replied = True
                if name not in (b".", b".."):
                    self._note(child, inode, ino, name)
        except (errors.WouldBlock, errors.DriveError):
            if not replied:  # otherwise the kernel takes these, and asks for the rest
                raise

    @request
    def releasedir(self, fh: int) -> None:
        self.handles.close(fh)

    @request
    def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        # pyfuse3 does not say which inode was asked about, so every volume reports the sum.
        return replies.space([space for volume in self.volumes if (space := volume.tree.space())])

    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        if name == b"user.":
            self.requests += 1
            raise pyfuse3.FUSEError(errno.EINVAL)
        if not name.startswith(b"user."):  # security.capability is asked for before every write
            self.requests += 1
            raise pyfuse3.FUSEError(errno.ENODATA if name.startswith(_NEVER_STORED) else errno.ENOTSUP)
        return await self._getxattr(inode, name, ctx)

    @request
    def _getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        volume, number = self._locate(inode)
        return volume.tree.getxattr(number, name, ctx)

    @request
    def listxattr(self, inode: int, ctx: RequestContext) -> list[bytes]:
        volume, number = self._locate(inode)
        return volume.tree.listxattr(number, ctx)

    @request
    def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        volume, number = self._locate(inode)
        volume.tree.setxattr(number, name, value, ctx)

    @request
    def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        volume, number = self._locate(inode)
        volume.tree.setxattr(number, name, None, ctx)

    def _locate(self, ino: int) -> tuple[volumes.Volume, int]:
        volume = self.volumes[ino >> volumes.SLOT_SHIFT]
        return volume, volume.number(ino)

    def _locate_if_current(self, ino: int) -> tuple[volumes.Volume, int] | None:
        try:
            return self._locate(ino)
        except errors.Refused:
            return None

    def _locate_both(self, ino: int, other: int) -> tuple[volumes.Volume, int, int]:
        volume, number = self._locate(ino)
        if not volume.owns(other):
            raise errors.Refused(errno.EXDEV, "they are in different volumes")
        return volume, number, volume.number(other)

    def _make(
        self, parent_ino: int, name: bytes, mode: int, ctx: RequestContext, rdev: int = 0, target: bytes = b""
    ) -> EntryAttributes:
        volume, parent = self._locate(parent_ino)
        inode = volume.tree.make(parent, name, mode, ctx, ctx.gid, rdev, target)
        return self._found(volume, inode, parent_ino, name)

    def _removed(self, volume: volumes.Volume, number: int, name: kernel.Name) -> None:
        if volume.ino(number) in self.cache.inodes:
            self.cache.unnamed(volume.ino(number), *name)
        else:  # the file API put it there a moment ago, so no `forget` will come for it
            volume.tree.forget(number)

    def _listing(self, fh: int, cookie: int) -> Iterator[tuple[bytes, int, rows.Inode, int]]:
        volume, number = self._locate(fh & handles.INODE_MASK)
        directory = volume.tree.directory(number, self.handles.openers.get(fh))
        offset, end = replies.read_cookie(cookie) if cookie else (0, directory.next_offset)
        for position, name, dot in ((1, b".", number), (2, b"..", directory.parent)):
            if position > offset:
                yield name, volume.ino(dot), directory, replies.cookie(position, end)
        for entry in volume.tree.entries(number, offset, end):
            yield entry.name, volume.ino(entry.inode.ino), entry.inode, replies.cookie(entry.offset, end)

    def _found(
        self, volume: volumes.Volume, inode: rows.Inode, parent_ino: int, name: bytes
    ) -> EntryAttributes:
        ino = volume.ino(inode.ino)
        self._note(ino, inode, parent_ino, name)
        return self._attributes(ino, inode)

    def _note(self, ino: int, inode: rows.Inode, parent_ino: int, name: bytes) -> None:
        directory = stat.S_ISDIR(inode.mode)
        self.cache.found(ino, parent_ino, name, directory=directory, linked=inode.nlink > 1 and not directory)

    def _attributes(self, ino: int, inode: rows.Inode) -> EntryAttributes:
        entry = replies.attributes(ino, inode)
        volume = self.volumes[ino >> volumes.SLOT_SHIFT]
        if ino == volume.top:
            entry.st_uid, entry.st_gid = volume.uid, volume.gid
        return entry

    async def _revert(self, ino: int) -> None:
        self._reverting.discard(ino)
        await self._invalidate(kernel.Stale(inodes=[ino]))

    def _invalidate_later(self, stale: kernel.Stale) -> None:
        if stale:
            self.runtime.spawn(functools.partial(self._invalidate, stale))

    async def _invalidate(self, stale: kernel.Stale) -> None:
        try:
            await self.runtime.wait(stale.invalidate, on_store=False)
        except OSError as error:
            logger.warning("Cannot invalidate the kernel's cache: %s", error)
