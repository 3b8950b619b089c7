"""The worker's end of a socket that carries frames. See `protocol`."""

import contextlib
import socket
from collections.abc import AsyncIterator

import trio

from sandgate_agent.protocol import messages

_RECEIVE_BYTES = 256 << 10


class Channel:
    def __init__(self, fd: int) -> None:
        self._stream = trio.SocketStream(trio.socket.from_stdlib_socket(socket.socket(fileno=fd)))
        self._sending = trio.Lock()

    async def frames(self) -> AsyncIterator[bytes]:
        pending = bytearray()
        with contextlib.suppress(trio.BrokenResourceError):
            while received := await self._stream.receive_some(_RECEIVE_BYTES):
                pending += received
                while len(pending) >= (end := messages.HEADER_BYTES + _length(pending)):
                    yield bytes(pending[messages.HEADER_BYTES : end])
                    del pending[:end]

    async def send(self, message: object) -> None:
        async with self._sending:
            with contextlib.suppress(trio.BrokenResourceError):  # `frames` ends too
                await self._stream.send_all(messages.frame(message))

    def close(self) -> None:
        self._stream.socket.close()


def _length(pending: bytearray) -> int:
    return int.from_bytes(pending[: messages.HEADER_BYTES], "big")
