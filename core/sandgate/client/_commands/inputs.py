"""A command's input, from whatever the caller has it in."""

import asyncio
import functools
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable
from typing import IO, Any

from sandgate import commands
from sandgate.client import _portal, _tasks
from sandgate.client._commands.route import Route
from sandgate.client._text import to_bytes
from sandgate.client.errors import InvalidArgument

Input = str | bytes | bytearray | memoryview | IO[bytes] | Iterable[bytes] | AsyncIterable[bytes]

_PIECE = 1 << 18
_PIECES_AHEAD = 16
_END: Any = object()


def split(given: Input | None) -> tuple[bytes, AsyncIterator[bytes] | None]:
    """What can go with the request that starts the command, and what has to follow it."""
    if given is None or isinstance(given, str | bytes | bytearray | memoryview):
        data = as_bytes(b"" if given is None else given)
        return (data, None) if len(data) <= commands.MAX_INPUT_BYTES else (b"", pieces(data))
    return b"", pieces(given)


def as_bytes(data: object) -> bytes:
    if isinstance(data, str):
        return to_bytes(data, "the data")
    if not isinstance(data, bytes | bytearray | memoryview):
        raise InvalidArgument(f"the data is of type {type(data).__name__}; give bytes, a str or an open file")
    return bytes(data)


def pieces(given: Input) -> AsyncIterator[bytes]:
    if isinstance(given, str | bytes | bytearray | memoryview):
        return _sliced(_once(given))
    if isinstance(given, AsyncIterable):
        return _sliced(given)
    # `read1` gives what a pipe has, where `read` would wait for a whole piece.
    if read := getattr(given, "read1", None) or getattr(given, "read", None):
        return _sliced(_from_thread(lambda: read(_PIECE) or _END))
    if isinstance(given, Iterable):
        return _sliced(_from_thread(functools.partial(next, iter(given), _END)))
    raise InvalidArgument(f"input is of type {type(given).__name__}; give bytes, a str or an open file")


async def feed(route: Route, id: str, source: AsyncIterator[bytes]) -> None:
    """Send all of it, unless the command takes no more. If `source` fails, the input is not ended."""
    # Reading goes on during a request, so that small pieces travel together.
    ahead: asyncio.Queue[bytes | Exception | None] = asyncio.Queue(_PIECES_AHEAD)
    reading = _tasks.spawn(_read_into(ahead, source))
    unsent, offset, ended = bytearray(), 0, False
    try:
        while True:
            while not ended and len(unsent) < commands.MAX_INPUT_BYTES and not (unsent and ahead.empty()):
                if isinstance(piece := await ahead.get(), Exception):
                    raise piece
                unsent += piece or b""
                ended = piece is None
            data = bytes(unsent[: commands.MAX_INPUT_BYTES])
            accepted = await route.send(id, offset, data, end=ended and len(data) == len(unsent))
            if accepted.closed:
                return
            del unsent[: accepted.offset - offset]
            offset = accepted.offset
    finally:
        reading.cancel()


async def _read_into(queue: "asyncio.Queue[bytes | Exception | None]", source: AsyncIterator[bytes]) -> None:
    try:
        async for piece in source:
            await queue.put(piece)
    except Exception as error:
        await queue.put(error)
    else:
        await queue.put(None)


async def _once(data: object) -> AsyncIterator[object]:
    yield data


async def _from_thread(step: Callable[[], object]) -> AsyncIterator[object]:
    while (piece := await _portal.in_thread(step)) is not _END:
        yield piece


async def _sliced(source: AsyncIterable[object]) -> AsyncIterator[bytes]:
    async for piece in source:
        data = as_bytes(piece)
        for start in range(0, len(data), _PIECE):
            yield data[start : start + _PIECE]
