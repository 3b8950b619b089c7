"""Sends a directory as a tar stream, and unpacks one into a directory."""

import stat
import tarfile

from aiohttp import web
from msgspec.structs import replace

from sandgate.files import Failure
from sandgate_agent.fileapi import failures, paths, steps
from sandgate_agent.fileapi.http import reading, tar_reader
from sandgate_agent.fileapi.http.exchange import Exchange, json_response
from sandgate_agent.fileapi.http.query import Query

MAX_STEPS_PER_BATCH = 384

_TYPES = {stat.S_IFREG: tarfile.REGTYPE, stat.S_IFDIR: tarfile.DIRTYPE, stat.S_IFLNK: tarfile.SYMTYPE}


async def pack(exchange: Exchange, query: Query, transport: steps.Transport) -> web.StreamResponse:
    async def items_after(after: paths.Path) -> list[steps.Item]:
        step = steps.Walk(query.path, after, steps.MAX_WALK_ITEMS, recursive=True, contents=True)
        return (await steps.run(transport, step)).items

    items = await items_after(paths.parse(query.get("after") or b"", "after", limit=reading.MAX_AFTER))
    response = await exchange.begin({"Content-Type": "application/x-tar"})
    while items:
        await exchange.send(b"".join(map(_pack_item, items)))
        last = items[-1]
        if stat.S_ISREG(last.inode.mode) and last.data is None:
            await reading.send_content(exchange, transport, 0, last.inode.size)
            await exchange.send(_padding(last.inode.size))
        items = await items_after(tuple(last.path.split(b"/")))
    await exchange.send(bytes(2 * tar_reader.BLOCK))
    return response


async def unpack(exchange: Exchange, query: Query, transport: steps.Transport) -> web.StreamResponse:
    unpacker = _Unpacker(transport, query.path, query.attributes())
    reader = tar_reader.TarReader(exchange.body())
    try:
        while member := await reader.next():
            await unpacker.add(member, reader)
        await unpacker.finish()
    except Failure as failure:
        if failure.code != 503:
            await unpacker.save_partial()
        raise
    return json_response({"files": unpacker.files, "bytes": unpacker.bytes})


class _Unpacker:
    """Turns members into steps, and sends many at a time."""

    def __init__(self, transport: steps.Transport, top: paths.Path, given: steps.Attributes) -> None:
        self.files = self.bytes = 0
        self._transport, self._top, self._given = transport, top, given
        self._owner = steps.Attributes(uid=given.uid, gid=given.gid)
        self._batch: list[tuple[steps.Step, bytes]] = []
        self._size = 0
        # The directories being filled. Each new entry changes their times, so those are set last.
        self._open_directories: list[tar_reader.Member] = []

    async def add(self, member: tar_reader.Member, reader: tar_reader.TarReader) -> None:
        await self._close_directories(member.path)
        path, name = self._top + member.path, member.name
        if member.kind == "directory":
            if path:  # a tar may not change the root of a grant
                self._open_directories.append(member)
                await self._queue(steps.MakeDirectory(path, replace(self._owner, mode=member.mode)), name)
            return
        if member.kind == "link":
            source = paths.parse(member.target, f"the target of tar entry {failures.quoted(name)},")
            await self._queue(steps.Link(path, self._top + source, self._owner), name)
        else:
            target = member.target if member.kind == "symlink" else None
            await self._queue(steps.Begin(path, member.size, target=target), name)
            async for piece in reader.content(member):
                await self._queue(steps.Append(piece), name, len(piece))
            mode = member.mode if self._given.mode is None else self._given.mode
            await self._queue(steps.Install(path, replace(self._with_mtime(member), mode=mode)), name)
        self.files += 1
        self.bytes += member.size

    async def finish(self) -> None:
        await self._close_directories(None)
        await self._flush()
        await steps.run(self._transport, steps.MakeDirectory(self._top, steps.Attributes()), steps.Sync())

    async def save_partial(self) -> None:
        """Unpack every member before a failure, so that the result does not depend on the batches' size."""
        try:
            await self._flush()
        finally:
            await self._transport.run([steps.Sync()])

    async def _flush(self) -> None:
        batch, self._batch, self._size = self._batch, [], 0
        outcome = await self._transport.run([step for step, _ in batch])
        if outcome.failure:
            code, reason, message = outcome.failure
            raise Failure(code, reason, f"tar entry {failures.quoted(batch[outcome.done][1])}: {message}")

    async def _close_directories(self, next_path: paths.Path | None) -> None:
        """Set the time of each open directory that does not hold `next_path`."""
        while self._open_directories:
            left = self._open_directories[-1]
            if next_path is not None and next_path != left.path and paths.within(next_path, left.path):
                return
            del self._open_directories[-1]
            await self._queue(steps.MakeDirectory(self._top + left.path, self._with_mtime(left)), left.name)

    def _with_mtime(self, member: tar_reader.Member) -> steps.Attributes:
        given = self._given.mtime_ns
        return replace(self._owner, mtime_ns=member.mtime_ns if given is None else given)

    async def _queue(self, step: steps.Step, name: bytes, size: int = 0) -> None:
        self._batch.append((step, name))
        self._size += size + len(name)
        if self._size >= steps.PIECE_BYTES or len(self._batch) >= MAX_STEPS_PER_BATCH:
            await self._flush()


def _pack_item(item: steps.Item) -> bytes:
    """The header, and a small file's content. What `unpack` would refuse is left out."""
    inode = item.inode
    if stat.S_IFMT(inode.mode) not in _TYPES:
        return b""
    info = tarfile.TarInfo(item.path.decode(errors="surrogateescape"))
    info.type, info.linkname = _TYPES[stat.S_IFMT(inode.mode)], inode.target.decode(errors="surrogateescape")
    info.mode, info.uid, info.gid = inode.mode & (0o3777 if info.isdir() else 0o1777), inode.uid, inode.gid
    info.size = inode.size if info.isreg() else 0
    info.mtime = inode.mtime_ns // 10**9
    seconds, fraction = divmod(abs(inode.mtime_ns), 10**9)
    if fraction:
        info.pax_headers = {"mtime": f"{'-' * (inode.mtime_ns < 0)}{seconds}.{fraction:09d}"}
    header = info.tobuf(tarfile.PAX_FORMAT, "utf-8", "surrogateescape")
    return header if item.data is None else header + item.data + _padding(len(item.data))


def _padding(size: int) -> bytes:
    return bytes(-size % tar_reader.BLOCK)
