"""The same trees through pyfuse3: libfuse decodes each request and encodes its reply.

pyfuse3 passes on neither `fallocate` nor `lseek`, and does not say who reads or writes.
"""

import itertools
import os
import stat
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, RequestContext

from sandgate_agent.audit.record import recorder
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import rows
from sandgate_agent.fuse import operations, replies
from sandgate_agent.fuse.cache import kernel_cache
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import event_loop, wire
from sandgate_agent.fuse.transport.wire import Request
from sandgate_agent.vfs import tree

T = TypeVar("T")

_MAX_NS = (1 << 63) - 1
_MOST_TASKS = 1024


class Dispatcher:
    """Stands in for `dispatcher.Dispatcher`, once in a process. No other can take over from it."""

    def __init__(self, loop: event_loop.EventLoop, server: Server, recorder: recorder.Recorder) -> None:
        self.disconnected = trio.Event()
        self._loop, self._server = loop, server

    def start(self, unanswered: list[Request]) -> None:
        # libfuse takes this name to mean a connection that is mounted already.
        pyfuse3.init(_Operations(self._server), f"/dev/fd/{self._server.device.fd}", set())
        self._server.device.serving = True
        self._loop.spawn(self._run)

    def stop(self) -> list[Request]:
        self._server.device.serving = False
        return []

    async def _run(self) -> None:
        await pyfuse3.main(max_tasks=_MOST_TASKS)
        self.disconnected.set()


class _Operations(pyfuse3.Operations):
    supports_dot_lookup = False

    def __init__(self, server: Server) -> None:
        self._server, self._ids = server, itertools.count(1)

    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        def work(request: Request, files: tree.Tree, parent: int) -> EntryAttributes:
            if inode := files.lookup(parent, name, request):
                return self._entry(request.ino, name, inode)
            miss, cached = EntryAttributes(), operations.may_cache_miss(self._server, request.ino, name)
            miss.st_ino, miss.entry_timeout = 0, kernel_cache.MISS_SECONDS * cached
            return miss

        return await self._call(parent_inode, ctx, work)

    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        operations.forget(self._server, inode_list)

    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        found = await self._call(
            inode, ctx, lambda request, *_: operations.get_attributes(self._server, request)
        )
        return self._attributes(inode, found)

    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        changes: Any = {
            name: getattr(attr, f"st_{name}")
            for name in ("size", "uid", "gid", "mode", "atime_ns", "mtime_ns")
            if getattr(fields, f"update_{name.removesuffix('_ns')}")
        }
        for name in changes.keys() & {"atime_ns", "mtime_ns"}:
            changes[name] = max(-_MAX_NS, min(changes[name], _MAX_NS))
        drops = fields.update_uid or fields.update_gid or bool(fields.update_size and ctx.uid)

        def work(request: Request, *_: object) -> rows.Inode:
            return operations.set_attributes(self._server, request, changes, unprivileged=drops)

        return self._attributes(inode, await self._call(inode, ctx, work))

    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return await self._call(inode, ctx, lambda request, files, number: files.readlink(number, request))

    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(parent_inode, name, mode, ctx, rdev=rdev)

    async def mkdir(self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext) -> EntryAttributes:
        return await self._make(parent_inode, name, mode, ctx)

    async def symlink(
        self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        return await self._make(parent_inode, name, stat.S_IFLNK | 0o777, ctx, target=target)

    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        await self._call(parent_inode, ctx, lambda *_: self._server.handles.check_limit())
        entry = await self._make(parent_inode, name, stat.S_IFREG | stat.S_IMODE(mode), ctx)
        return await self._call(entry.st_ino, ctx, lambda request, *_: self._opened(request, flags)), entry

    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        def work(request: Request, files: tree.Tree, parent: int) -> EntryAttributes:
            number = self._server.locate_both(inode, request.ino)[1]
            return self._entry(request.ino, new_name, files.link(number, parent, new_name, request))

        return await self._call(new_parent_inode, ctx, work)

    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._call(
            parent_inode,
            ctx,
            lambda request, *_: operations.remove(self._server, request, name, directory=False),
        )

    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._call(
            parent_inode,
            ctx,
            lambda request, *_: operations.remove(self._server, request, name, directory=True),
        )

    async def rename(
        self,
        parent_inode_old: int,
        name_old: bytes,
        parent_inode_new: int,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        old, new = (parent_inode_old, name_old), (parent_inode_new, name_new)
        await self._call(
            old[0], ctx, lambda request, *_: operations.rename(self._server, request, old, new, flags)
        )

    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        def work(request: Request, files: tree.Tree, number: int) -> FileInfo:
            self._server.handles.check_limit()
            if request.uid and flags & os.O_TRUNC and files.drop_privileges(number, request):
                self._server.device.expire_attributes(inode)
            files.open(number, flags, request)
            return self._opened(request, flags)

        return await self._call(inode, ctx, work)

    async def read(self, fh: int, off: int, size: int) -> bytes:
        return await self._call_open(
            fh, lambda request, files, number: files.read(number, off, size, request), wire.READ
        )

    async def write(self, fh: int, off: int, buf: bytes) -> int:
        # Any write may be from a mapping, for all that pyfuse3 says.
        flags = wire.WRITE_FROM_CACHE

        def work(request: Request, *_: object) -> int:
            return operations.write(self._server, request.ino, off, buf, request, flags)

        return await self._call_open(fh, work, wire.WRITE, wire.IO_IN.pack(fh, off, len(buf), flags))

    async def release(self, fh: int) -> None:
        opened = self._server.handles.open[fh]
        operations.release(self._server, opened.ino, fh, directory=opened.directory)

    async def fsync(self, fh: int, datasync: bool) -> None:
        files, pending = await self._call_open(fh, lambda _, files, __: (files, files.fsync()))
        if pending:
            await self._wait(pending, on_store=files.syncs_to_store)

    releasedir, fsyncdir = release, fsync

    async def opendir(self, inode: int, ctx: RequestContext) -> int:
        def work(request: Request, files: tree.Tree, number: int) -> int:
            self._server.handles.check_limit()
            files.opendir(number, request)
            return self._server.handles.add(request, inode, directory=True)

        return await self._call(inode, ctx, work)

    async def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        def work(request: Request, *_: object) -> None:
            listed = False
            try:
                for name, ino, inode, cookie in operations.listing(self._server, request, start_id):
                    if not pyfuse3.readdir_reply(
                        token, name, self._attributes(ino, inode, request.ino), cookie
                    ):
                        break
                    listed = True
                    if name not in (b".", b".."):
                        self._server.track_lookup(ino, inode, request.ino, name)
            except (errors.WouldBlock, errors.DriveError):
                if not listed:  # otherwise the kernel takes these, and asks for the rest
                    raise

        await self._call_open(fh, work)

    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        # pyfuse3 does not say which file was asked about, so this is right only for a single Drive.
        spaces = (each.tree.space() for each in self._server.volumes)
        found, answer = next(filter(None, spaces), replies.NO_SPACE), pyfuse3.StatvfsData()
        answer.f_bsize = answer.f_frsize = replies.BLOCK_BYTES
        answer.f_blocks = found.total_bytes // replies.BLOCK_BYTES
        answer.f_bfree = answer.f_bavail = found.free_bytes // replies.BLOCK_BYTES
        answer.f_files, answer.f_namemax = found.total_inodes, rows.MAX_NAME
        answer.f_ffree = answer.f_favail = found.free_inodes
        return answer

    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        return await self._call(
            inode, ctx, lambda request, *_: operations.getxattr(self._server, request, name)
        )

    async def listxattr(self, inode: int, ctx: RequestContext) -> list[bytes]:
        return await self._call(inode, ctx, lambda request, files, number: files.listxattr(number, request))

    async def setxattr(self, inode: int, name: bytes, value: bytes | None, ctx: RequestContext) -> None:
        await self._call(
            inode, ctx, lambda request, files, number: files.setxattr(number, name, value, 0, request)
        )

    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self.setxattr(inode, name, None, ctx)

    async def _make(
        self, parent: int, name: bytes, mode: int, ctx: RequestContext, *, rdev: int = 0, target: bytes = b""
    ) -> EntryAttributes:
        def work(request: Request, files: tree.Tree, number: int) -> EntryAttributes:
            return self._entry(
                parent, name, files.make(number, name, mode, request, request.gid, rdev, target)
            )

        return await self._call(parent, ctx, work)

    def _opened(self, request: Request, flags: int) -> FileInfo:
        handle = self._server.handles.add(request, request.ino, writing=bool(flags & os.O_ACCMODE))
        return FileInfo(fh=handle, keep_cache=request.ino not in self._server.unsettled)

    def _entry(self, parent: int, name: bytes, inode: rows.Inode) -> EntryAttributes:
        ino = self._server.locate(parent)[0].kernel_ino(inode.ino)
        self._server.track_lookup(ino, inode, parent, name)
        return self._attributes(ino, inode, parent)

    def _attributes(self, ino: int, inode: rows.Inode, parent: int = 0) -> EntryAttributes:
        inode, found = self._server.with_root_owner(ino, inode), EntryAttributes()
        for name in ("mode", "nlink", "uid", "gid", "rdev", "blocks", "atime_ns", "mtime_ns", "ctime_ns"):
            setattr(found, f"st_{name}", getattr(inode, name))
        found.st_ino, found.st_blksize = ino, replies.PREFERRED_IO_BYTES
        found.st_size = replies.BLOCK_BYTES if stat.S_ISDIR(inode.mode) else inode.size
        found.entry_timeout = found.attr_timeout = self._server.cache_seconds(ino, parent)
        return found

    async def _call(self, ino: int, ctx: RequestContext, work: Callable[[Request, tree.Tree, int], T]) -> T:
        return await self._answer(Request(0, next(self._ids), ino, ctx.uid, ctx.gid, ctx.pid, b"", b""), work)

    async def _call_open(
        self, handle: int, work: Callable[[Request, tree.Tree, int], T], opcode: int = 0, body: bytes = b""
    ) -> T:
        """The caller is taken to be whoever opened the file."""
        opened = self._server.handles.open[handle]
        return await self._answer(
            Request(opcode, next(self._ids), opened.ino, opened.uid, 0, opened.pid, body, b""), work
        )

    async def _answer(self, request: Request, work: Callable[[Request, tree.Tree, int], T]) -> T:
        server = self._server
        server.requests += 1
        server.waiting[request.unique] = request
        try:
            while True:
                try:
                    volume, number = server.locate(request.ino)
                    return work(request, volume.tree, number)
                except errors.WouldBlock as blocked:
                    await self._wait(blocked, on_store=True)
                except Exception as error:
                    raise pyfuse3.FUSEError(operations.errno_of(error, request.opcode)) from None
        finally:
            del server.waiting[request.unique]
            server.move_checks.pop(request.unique, None)
            server.status_changed()

    async def _wait(self, blocked: errors.WouldBlock, *, on_store: bool) -> None:
        try:
            await self._server.loop.run_in_thread(blocked.wait, on_store=on_store)
        except Exception as error:
            raise pyfuse3.FUSEError(operations.errno_of(error, 0)) from None
