"""Sending a diff as JSON lines."""

import asyncio
import concurrent.futures
import time
from collections.abc import Callable, Iterator

import msgspec
from aiohttp import web

from sandgate import changes
from sandgate_agent.fileapi.http.exchange import Exchange

# The API server cuts a request at 60 s.
SECONDS = 40.0
_BATCH_BYTES = 1 << 20

_encode = msgspec.json.Encoder().encode


class _Lines:
    """Stops only between two paths, since a client goes on after a path."""

    def __init__(self, found: Iterator[changes.Change]) -> None:
        self._found = found
        self._next = next(found, None)
        self.last = b""

    @property
    def has_more(self) -> bool:
        return self._next is not None

    def batch(self) -> bytes:
        lines = bytearray()
        while self._next and (len(lines) < _BATCH_BYTES or self._next.latest.raw == self.last):
            lines += _encode(self._next) + b"\n"
            self.last, self._next = self._next.latest.raw, next(self._found, None)
        return bytes(lines)


async def send(
    exchange: Exchange,
    compare: Callable[[], tuple[Iterator[changes.Change], changes.End]],
    threads: concurrent.futures.Executor,
    *,
    may_go_on: Callable[[], bool] = lambda: True,
) -> web.StreamResponse:
    """`compare` blocks. Once `may_go_on` is false the client has to ask again, and is judged again."""
    deadline, loop = time.monotonic() + SECONDS, asyncio.get_running_loop()

    def begin() -> tuple[_Lines, bytes, changes.End]:
        found, end = compare()
        lines = _Lines(found)
        return lines, lines.batch(), end

    lines, batch, end = await loop.run_in_executor(threads, begin)
    headers = {"Content-Type": "application/x-ndjson"}
    if not lines.has_more:
        return web.Response(body=batch + _encode(end) + b"\n", headers=headers)
    response = await exchange.begin(headers)
    await exchange.send(batch)
    while lines.has_more and time.monotonic() < deadline and may_go_on():
        await exchange.send(await loop.run_in_executor(threads, lines.batch))
    await exchange.send(
        _encode(msgspec.structs.replace(end, next=lines.last.hex() if lines.has_more else None)) + b"\n"
    )
    return response
