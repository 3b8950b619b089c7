"""A pod's worker: `python -m sandgate_agent.fs.worker FUSE_FD CONTROL_FD`. See `protocol`."""

import contextlib
import logging
import socket
import sys
from collections.abc import AsyncIterator

import msgspec
import pyfuse3
import trio

from sandgate_agent.fs import connection as connections
from sandgate_agent.fs import loop as loops
from sandgate_agent.fs import protocol

STATUS_SECONDS = 1.0

_decoder: "msgspec.msgpack.Decoder[protocol.Request]" = msgspec.msgpack.Decoder(protocol.Request)


class Control:
    """The worker's end of the socket."""

    def __init__(self, fd: int) -> None:
        self._stream = trio.SocketStream(trio.socket.from_stdlib_socket(socket.socket(fileno=fd)))
        self._sending = trio.Lock()

    async def frames(self) -> AsyncIterator[bytes]:
        pending = bytearray()
        with contextlib.suppress(trio.BrokenResourceError):
            async for received in self._stream:
                pending += received
                while len(pending) >= (end := protocol.HEADER_BYTES + _length(pending)):
                    yield bytes(pending[protocol.HEADER_BYTES : end])
                    del pending[:end]

    async def send(self, reply: protocol.Reply) -> None:
        async with self._sending:
            with contextlib.suppress(trio.BrokenResourceError):  # `frames` ends too
                await self._stream.send_all(protocol.frame(reply))


def _length(pending: bytearray) -> int:
    return int.from_bytes(pending[: protocol.HEADER_BYTES], "big")


async def serve(fuse_fd: int, control_fd: int) -> None:
    """Until the socket closes. The mount may end sooner: its Drives can still be released."""
    control = Control(control_fd)
    async with loops.running() as loop:
        connection = connections.Connection(loop)
        pyfuse3.init(connection.server, f"/dev/fd/{fuse_fd}", set())
        loop.serve(fuse_fd)
        loop.spawn(lambda: _report(connection, control))
        try:
            async for frame in control.frames():
                await control.send(await _answer(connection, frame))
        finally:
            connection.log.flush()


async def _answer(connection: connections.Connection, frame: bytes) -> protocol.Done:
    try:
        request = _decoder.decode(frame)
    except msgspec.DecodeError as error:
        return protocol.Done(errors={"": f"the worker cannot read the request: {error}"})
    return await connection.handle(request)


async def _report(connection: connections.Connection, control: Control) -> None:
    sent = protocol.Status(volumes={})
    while True:
        await trio.sleep(STATUS_SECONDS)
        if (status := connection.status()) != sent:
            await control.send(sent := status)


def main() -> None:
    if len(sys.argv) != 3 or not all(argument.isdigit() for argument in sys.argv[1:]):
        sys.exit("usage: python -m sandgate_agent.fs.worker FUSE_FD CONTROL_FD")
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s worker: %(message)s")
    trio.run(serve, int(sys.argv[1]), int(sys.argv[2]))


if __name__ == "__main__":
    main()
