"""Reports changes by comparing commits. It needs neither the writer nor any state of its own."""

import asyncio
import concurrent.futures
import itertools
import stat
import time
from collections.abc import Callable, Iterator
from typing import TypeVar, TypeVarTuple

import msgspec
from aiohttp import web

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import head, rows
from sandgate_agent.drive.history import changes
from sandgate_agent.drive.ops import directory_ops
from sandgate_agent.drive.transfer import blobs, cache
from sandgate_agent.drive.tree.view import View
from sandgate_agent.fileapi import entries, failures, paths
from sandgate_agent.fileapi.http import cursors
from sandgate_agent.fileapi.http.exchange import Exchange
from sandgate_agent.fileapi.http.query import Query

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

PARAMETERS = ("cursor",)
SECONDS = 50.0
POLL_SECONDS = 0.5
# A larger difference could take longer to report than a request may last, and so would never finish.
MAX_ROWS = 1_000_000

_LINES_AT_ONCE = 256


class Watch:
    """Serves one watch request on the directory `scope` of a Drive."""

    def __init__(
        self,
        location: head.DriveLocation,
        born: int,
        scope: paths.Path,
        disk_cache: cache.DiskCache,
        threads: concurrent.futures.Executor,
    ) -> None:
        self._threads = threads
        self._location, self._born, self._scope = location, born, scope
        self._source = blobs.BlobSource(location, disk_cache, low_memory=True)

    async def serve(self, exchange: Exchange, query: Query) -> web.StreamResponse:
        location, deadline = self._location, time.monotonic() + SECONDS
        key, newest = await asyncio.gather(self._in_thread(cursors.load_key, location.store), self._newest())
        signer = cursors.CursorSigner(key, location.namespace, location.name, self._born, self._scope)
        if cursor := query.get("cursor"):
            seen = signer.decode(cursor)
            if why := await self._in_thread(self._why_expired, seen, newest):
                raise cursors.expired(why)
        else:
            await self._in_thread(self._check_directory, seen := newest, query.path)

        async def bookmark(commit: head.Commit) -> None:
            await exchange.send(_json_line("bookmark", query.path, cursor=signer.encode(commit)))

        response = await exchange.begin({"Content-Type": "application/x-ndjson"})
        await self._report(exchange, seen, newest, query.path)
        await bookmark(seen := newest)
        while time.monotonic() < deadline:
            await asyncio.sleep(POLL_SECONDS)
            exchange.check_connected()
            if (newest := await self._newest()).root == seen.root:
                continue
            if await self._in_thread(self._why_expired, seen, newest):
                break  # the client's next request gets the reason
            if await self._report(exchange, seen, newest, query.path):
                await bookmark(newest)
            seen = newest
        await bookmark(seen)
        return response

    async def _in_thread(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._threads, work, *arguments)

    async def _newest(self) -> head.Commit:
        return self._location.live_drive(await self._in_thread(self._location.read_head), self._born).commit

    async def _report(self, exchange: Exchange, old: head.Commit, new: head.Commit, top: paths.Path) -> bool:
        found, reported = changes.between(self._source, old, new, self._scope + top), False
        while lines := await self._in_thread(_next_lines, found, top):
            await exchange.send(lines)
            reported = True
        return reported

    def _why_expired(self, old: head.Commit, new: head.Commit) -> str | None:
        try:
            far = changes.differ_by_more(self._source, old, new, MAX_ROWS)
        except errors.Damaged:
            # Raises if the newest commit is the damaged one.
            View(self._source, new, wait=True).inode(rows.ROOT)
            return "the cursor's state of the Drive is no longer stored"
        return "too much has changed since the cursor" if far else None

    def _check_directory(self, commit: head.Commit, path: paths.Path) -> None:
        """Refuse a path that is not a directory. One that does not exist yet can be watched."""
        view, directory = View(self._source, commit, wait=True), rows.ROOT
        for name in self._scope + path:
            if (inode := directory_ops.lookup(view, directory, name)) is None:
                return
            if not stat.S_ISDIR(inode.mode):
                raise failures.conflict(f"{paths.quoted(path)} is no directory; watch the one that holds it")
            directory = inode.ino


def _next_lines(found: Iterator[changes.Change], top: paths.Path) -> bytes:
    some = itertools.islice(found, _LINES_AT_ONCE)
    return b"".join(_json_line("deleted" if each.deleted else "changed", top + each.path) for each in some)


def _json_line(kind: str, path: paths.Path, **more: str) -> bytes:
    fields = {"type": kind, **entries.text_field("path", paths.joined(path)), **more}
    return msgspec.json.encode(fields) + b"\n"
