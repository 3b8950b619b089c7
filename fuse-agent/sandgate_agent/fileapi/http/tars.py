"""A directory as a tar stream, each way."""

import stat
import tarfile

from aiohttp import web
from msgspec.structs import replace

from sandgate.files import Failure
from sandgate_agent.fileapi import failures, paths, steps
from sandgate_agent.fileapi.executor import walk
from sandgate_agent.fileapi.http import reading, tar_reader
from sandgate_agent.fileapi.http.exchange import Exchange, json_response
from sandgate_agent.fileapi.http.query import Query

STEPS_A_BATCH = 384

_TYPES = {stat.S_IFREG: tarfile.REGTYPE, stat.S_IFDIR: tarfile.DIRTYPE, stat.S_IFLNK: tarfile.SYMTYPE}


async def pack(exchange: Exchange, query: Query, line: steps.Transport) -> web.StreamResponse:
    async def following(after: paths.Path) -> list[steps.Item]:
        step = steps.Walk(query.path, after, walk.ITEMS_A_STEP, recursive=True, contents=True)
        return (await steps.ask(line, step)).items

    items = await following(paths.parse(query.get("after") or b"", "after", limit=reading.MAX_AFTER))
    response = await exchange.begin({"Content-Type": "application/x-tar"})
    while items:
        await exchange.send(b"".join(map(_packed, items)))
        last = items[-1]
        if stat.S_ISREG(last.inode.mode) and last.data is None:
            await reading.send_content(exchange, line, 0, last.inode.size)
            await exchange.send(_padding(last.inode.size))
        items = await following(tuple(last.path.split(b"/")))
    await exchange.send(bytes(2 * tar_reader.BLOCK))
    return response


async def unpack(exchange: Exchange, query: Query, line: steps.Transport) -> web.StreamResponse:
    unpacker = _Unpacker(line, query.path, query.attributes())
    reader = tar_reader.Reader(exchange.body())
    try:
        while member := await reader.next():
            await unpacker.add(member, reader)
        await unpacker.finish()
    except Failure as failure:
        if failure.code != 503:
            await unpacker.keep()
        raise
    return json_response({"files": unpacker.files, "bytes": unpacker.bytes})


class _Unpacker:
    """Turns members into steps, and sends many at a time."""

    def __init__(self, line: steps.Transport, top: paths.Path, given: steps.Attributes) -> None:
        self.files = self.bytes = 0
        self._line, self._top, self._given = line, top, given
        self._owner = steps.Attributes(uid=given.uid, gid=given.gid)
        self._batch: list[tuple[steps.Step, bytes]] = []
        self._size = 0
        # The directories being filled. Each entry moves their times, so those are set on the way out.
        self._open: list[tar_reader.Member] = []

    async def add(self, member: tar_reader.Member, reader: tar_reader.Reader) -> None:
        await self._leave(member.path)
        path, name = self._top + member.path, member.name
        if member.kind == "directory":
            if path:  # the root of a grant is not a tar's to change
                self._open.append(member)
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
            await self._queue(steps.Install(path, replace(self._timed(member), mode=mode)), name)
        self.files += 1
        self.bytes += member.size

    async def finish(self) -> None:
        await self._leave(None)
        await self._flush()
        await steps.ask(self._line, steps.MakeDirectory(self._top, steps.Attributes()), steps.Sync())

    async def keep(self) -> None:
        """What came before a fault is unpacked, wherever the batches happen to be cut."""
        try:
            await self._flush()
        finally:
            await self._line.run([steps.Sync()])

    async def _flush(self) -> None:
        batch, self._batch, self._size = self._batch, [], 0
        outcome = await self._line.run([step for step, _ in batch])
        if outcome.failure:
            code, reason, message = outcome.failure
            raise Failure(code, reason, f"tar entry {failures.quoted(batch[outcome.done][1])}: {message}")

    async def _leave(self, going_to: paths.Path | None) -> None:
        while self._open:
            left = self._open[-1]
            if going_to is not None and going_to != left.path and paths.within(going_to, left.path):
                return
            del self._open[-1]
            await self._queue(steps.MakeDirectory(self._top + left.path, self._timed(left)), left.name)

    def _timed(self, member: tar_reader.Member) -> steps.Attributes:
        given = self._given.mtime_ns
        return replace(self._owner, mtime_ns=member.mtime_ns if given is None else given)

    async def _queue(self, step: steps.Step, name: bytes, size: int = 0) -> None:
        self._batch.append((step, name))
        self._size += size + len(name)
        if self._size >= steps.PIECE_BYTES or len(self._batch) >= STEPS_A_BATCH:
            await self._flush()


def _packed(item: steps.Item) -> bytes:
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
