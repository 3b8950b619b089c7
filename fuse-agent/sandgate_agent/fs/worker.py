"""A pod's worker: `python -m sandgate_agent.fs.worker FUSE_FD CONTROL_FD FILES_FD`. See `protocol`."""

import logging
import sys

import msgspec
import pyfuse3
import trio

from sandgate_agent.drive import heap
from sandgate_agent.fs import channel, fileport, protocol
from sandgate_agent.fs import connection as connections
from sandgate_agent.fs import loop as loops

STATUS_SECONDS = 1.0

_decoder: "msgspec.msgpack.Decoder[protocol.Request]" = msgspec.msgpack.Decoder(protocol.Request)


async def serve(fuse_fd: int, control_fd: int, files_fd: int) -> None:
    """Until the socket closes. The mount may end sooner: its Drives can still be released."""
    control = channel.Channel(control_fd)
    async with loops.running() as loop:
        connection = connections.Connection(loop)
        pyfuse3.init(connection.server, f"/dev/fd/{fuse_fd}", set())
        loop.serve(fuse_fd)
        loop.spawn(lambda: _report(connection, control))
        loop.spawn(lambda: fileport.FilePort(connection).listen(files_fd))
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


async def _report(connection: connections.Connection, control: channel.Channel) -> None:
    sent = protocol.Status(volumes={})
    while True:
        await trio.sleep(STATUS_SECONDS)
        if (status := connection.status()) != sent:
            await control.send(sent := status)
            if not any(volume.unpublished_bytes for volume in status.volumes.values()):
                heap.trim()


def main() -> None:
    if len(sys.argv) != 4 or not all(argument.isdigit() for argument in sys.argv[1:]):
        sys.exit("usage: python -m sandgate_agent.fs.worker FUSE_FD CONTROL_FD FILES_FD")
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s worker: %(message)s")
    heap.share()
    trio.run(serve, int(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))


if __name__ == "__main__":
    main()
