"""Messages on a stream socket. A frame is four bytes of big-endian length, then MessagePack.

The worker runs under trio and the agent under asyncio, so this module imports neither.
"""

from collections.abc import Awaitable, Callable, Iterator

import msgspec

HEADER_BYTES = 4


def encode(message: object) -> bytes:
    body = msgspec.msgpack.encode(message)
    return len(body).to_bytes(HEADER_BYTES, "big") + body


async def read(read_exactly: Callable[[int], Awaitable[bytes]]) -> bytes:
    """The body of a stream's next frame."""
    return await read_exactly(_body_length(await read_exactly(HEADER_BYTES)))


def take_complete(received: bytearray) -> Iterator[bytes]:
    """Remove each complete frame from the front of a buffer, and yield its body."""
    while len(received) >= (end := HEADER_BYTES + _body_length(received)):
        yield bytes(received[HEADER_BYTES:end])
        del received[:end]


def _body_length(frame: bytes | bytearray) -> int:
    return int.from_bytes(frame[:HEADER_BYTES], "big")
