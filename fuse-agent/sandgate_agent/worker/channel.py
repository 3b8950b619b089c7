"""The worker's end of a socket to the agent. See `protocol.messages`."""

import contextlib
import socket
from collections.abc import AsyncGenerator

import trio

from sandgate_agent.system import frames

_RECEIVE_BYTES = 256 << 10


class Channel:
    """Sends and receives frames. If the peer closes the socket, `incoming` ends without an error."""

    def __init__(self, fd: int) -> None:
        self._stream = trio.SocketStream(trio.socket.from_stdlib_socket(socket.socket(fileno=fd)))
        self._sending = trio.Lock()

    async def incoming(self) -> AsyncGenerator[bytes, None]:
        pending = bytearray()
        with contextlib.suppress(trio.BrokenResourceError):
            while received := await self._stream.receive_some(_RECEIVE_BYTES):
                pending += received
                for frame in frames.take_complete(pending):
                    yield frame
                    del frame  # or the last one would be kept until the next

    async def send(self, message: object) -> None:
        async with self._sending:
            with contextlib.suppress(trio.BrokenResourceError):  # `incoming` ends too
                await self._stream.send_all(frames.encode(message))

    def close(self) -> None:
        self._stream.socket.close()
