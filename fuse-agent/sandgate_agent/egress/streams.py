"""Sockets as streams, and copying between two of them."""

import contextlib
import fcntl
import os
import socket
import struct
from collections.abc import Iterator

import trio

BLOCK = 256 << 10
# What a stream raises when its peer has gone, or does not speak TLS as it should.
BROKEN = OSError, trio.BrokenResourceError, trio.ClosedResourceError

_SPARE_PIPES = 4
_LINGER_SECONDS = 1
_pipes: list[tuple[int, int]] = []


class Tcp(trio.abc.Stream):
    """A TCP connection, whose first bytes can be put back once they have been looked at."""

    def __init__(self, connection: trio.socket.SocketType) -> None:
        self.socket, self.unread = connection, b""
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        if self.unread:
            data, self.unread = self.unread, b""
            return data
        return await self.socket.recv(max_bytes or BLOCK)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            rest = rest[await self.socket.send(rest) :]

    async def wait_send_all_might_not_block(self) -> None:
        await self.socket.wait_writable()

    def send_eof(self) -> None:
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_WR)

    async def linger(self) -> None:
        """Closing with unread data sends a reset, which could overtake our last words."""
        self.send_eof()
        with trio.move_on_after(_LINGER_SECONDS), contextlib.suppress(*BROKEN):
            while await self.receive_some():
                pass

    def reset(self) -> None:
        """Close it so that nothing more is sent, and the peer sees an error and not an end."""
        with contextlib.suppress(OSError):
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.socket.close()

    async def aclose(self) -> None:
        self.socket.close()


def tcp_of(stream: trio.abc.Stream) -> Tcp:
    below = stream.transport_stream if isinstance(stream, trio.SSLStream) else stream
    assert isinstance(below, Tcp)
    return below


async def first_to_speak(*connections: Tcp) -> Tcp:
    ready = []

    async def wait(connection: Tcp) -> None:
        if not connection.unread:
            await trio.lowlevel.wait_readable(connection.socket)
        ready.append(connection)
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        for each in connections:
            nursery.start_soon(wait, each)
    return min(ready, key=connections.index)


async def join(one: Tcp, other: Tcp) -> None:
    """Pass bytes both ways until both have ended."""
    async with trio.open_nursery() as nursery:
        nursery.start_soon(copy, one, other)
        nursery.start_soon(copy, other, one)


async def copy(source: trio.abc.Stream, sink: trio.abc.Stream) -> None:
    """Pass bytes on until the source ends, and then pass that on."""
    if isinstance(source, Tcp) and isinstance(sink, Tcp):
        if source.unread:
            await sink.send_all(await source.receive_some())
        while await _splice(source.socket, sink.socket):
            pass
    else:
        while data := await source.receive_some(BLOCK):
            await sink.send_all(data)
    tcp_of(sink).send_eof()


async def _splice(source: trio.socket.SocketType, sink: trio.socket.SocketType) -> bool:
    """Move what has arrived, without copying it. Returns False at the end."""
    await trio.lowlevel.wait_readable(source)
    with _empty_pipe() as (outlet, inlet):
        try:
            left = os.splice(source.fileno(), inlet, 4 * BLOCK, flags=os.SPLICE_F_NONBLOCK)
        except BlockingIOError:
            return True
        has_ended = not left
        while left:
            try:
                left -= os.splice(outlet, sink.fileno(), left, flags=os.SPLICE_F_NONBLOCK)
            except BlockingIOError:
                await trio.lowlevel.wait_writable(sink)
    return not has_ended


@contextlib.contextmanager
def _empty_pipe() -> Iterator[tuple[int, int]]:
    """An idle connection holds none, since the kernel limits how large all of a user's pipes may be."""
    if _pipes:
        pipe = _pipes.pop()
    else:
        pipe = os.pipe()
        with contextlib.suppress(PermissionError):
            fcntl.fcntl(pipe[0], fcntl.F_SETPIPE_SZ, 4 * BLOCK)
    is_empty = False
    try:
        yield pipe
        is_empty = True
    finally:
        if is_empty and len(_pipes) < _SPARE_PIPES:
            _pipes.append(pipe)
        else:
            os.close(pipe[0])
            os.close(pipe[1])
