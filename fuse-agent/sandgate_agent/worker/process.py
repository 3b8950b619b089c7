"""A pod's worker: `python -m sandgate_agent.worker.process FUSE_FD CONTROL_FD FILES_FD [RESUME_LOG_FD]`.

`protocol.messages` describes the descriptors. Importing this module starts no thread and opens nothing, so a
process that has imported it can fork workers.
"""

import logging
import math
import sys

import msgspec
import trio

from sandgate_agent.fuse.transport import event_loop
from sandgate_agent.protocol import messages
from sandgate_agent.system import heap
from sandgate_agent.worker import channel, file_api_server, takeover

SHUTDOWN_SECONDS = 0.5
_LARGE_FRAME_BYTES = 256 << 10

_decoder: "msgspec.msgpack.Decoder[messages.Request]" = msgspec.msgpack.Decoder(messages.Request)


def run(
    fuse_fd: int,
    control_fd: int,
    files_fd: int,
    resume_log_fd: int | None = None,
    *,
    features: messages.Features = messages.Features.NONE,
) -> None:
    """Serve until the control socket closes. The caller must then exit, which unlocks the journals."""
    logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s worker: %(message)s")
    heap.share()
    heap.reuse()
    trio.run(_serve, fuse_fd, control_fd, files_fd, resume_log_fd, features)


async def _serve(
    fuse_fd: int, control_fd: int, files_fd: int, resume_log_fd: int | None, features: messages.Features
) -> None:
    """This outlasts an unmount, so that the agent can still release the Drives afterwards."""
    control = channel.Channel(control_fd)
    async with event_loop.running() as loop:
        resumable = takeover.ResumableConnection(loop, fuse_fd, resume_log_fd, features=features)
        # Frames are read ahead, so that the socket's end is seen even while a request waits for the store.
        arrived, frames = trio.open_memory_channel[bytes](math.inf)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_answer_requests, resumable, frames, control)
            nursery.start_soon(_report_status, resumable, control)
            nursery.start_soon(_serve_files, resumable, files_fd)
            async for frame in control.incoming():
                arrived.send_nowait(frame)
                del frame
            nursery.cancel_scope.cancel()
        with trio.move_on_after(SHUTDOWN_SECONDS):
            await resumable.connection.server.device.stop_invalidating()
        resumable.shut_down()


async def _answer_requests(
    resumable: takeover.ResumableConnection,
    frames: trio.MemoryReceiveChannel[bytes],
    control: channel.Channel,
) -> None:
    async for frame in frames:
        try:
            request = _decoder.decode(frame)
        except msgspec.DecodeError as error:
            await control.send(messages.Done(errors={"": f"the worker cannot read the request: {error}"}))
        else:
            await control.send(await resumable.handle(request))
            if len(frame) > _LARGE_FRAME_BYTES:
                # It had secrets, of which several copies were made on the way.
                del frame, request
                heap.trim()


async def _report_status(resumable: takeover.ResumableConnection, control: channel.Channel) -> None:
    await resumable.serving.wait()
    async for status in resumable.status_feed.changes():
        await control.send(status)
        if not any(volume.unpublished_bytes for volume in status.volumes.values()):
            heap.trim()


async def _serve_files(resumable: takeover.ResumableConnection, files_fd: int) -> None:
    await resumable.serving.wait()
    await file_api_server.FileApiServer(resumable.connection).listen(files_fd)


def main() -> None:
    if len(sys.argv) not in (4, 5) or not all(argument.isdigit() for argument in sys.argv[1:]):
        sys.exit("usage: python -m sandgate_agent.worker.process FUSE_FD CONTROL_FD FILES_FD [RESUME_LOG_FD]")
    run(*map(int, sys.argv[1:]))


if __name__ == "__main__":
    main()
