"""The worker's end of the file API: one socket for each request, whose steps run between FUSE requests."""

import contextlib
import logging
import socket
import time
from collections.abc import Sequence

import msgspec
import trio

from sandgate_agent.fileapi import steps
from sandgate_agent.fileapi.executor import session as sessions
from sandgate_agent.protocol import messages
from sandgate_agent.vfs import clock
from sandgate_agent.worker import channel, rewrites
from sandgate_agent.worker.connection import Connection
from sandgate_agent.worker.volumes import mount_listener

logger = logging.getLogger(__name__)

YIELD_AFTER_SECONDS = 0.0005  # how long steps may run before FUSE requests get the thread
MAX_WAITING_THREADS = 32

# Steps that change nothing which the kernel can have cached.
_NO_CACHE_EFFECT = (
    steps.Stat | steps.Read | steps.Walk | steps.Begin | steps.Append | steps.Progress | steps.Sync
)

_batches = msgspec.msgpack.Decoder(list[steps.Step])


class FileApiServer:
    """Accepts the agent's calls, and runs each one's steps on the Drive that a volume writes."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        # A pool of its own, so that transfers which wait for the store cannot use up the mount's threads.
        self._threads = trio.CapacityLimiter(MAX_WAITING_THREADS)

    async def listen(self, fd: int) -> None:
        with trio.socket.from_stdlib_socket(socket.socket(fileno=fd)) as port:
            async with trio.open_nursery() as nursery:
                while True:
                    message, passed, _, _ = await port.recvmsg(messages.MAX_CALL_BYTES, socket.CMSG_SPACE(4))
                    if not message:
                        return
                    for _, _, descriptor in passed:
                        nursery.start_soon(self._serve, message, memoryview(descriptor).cast("i")[0])

    async def _serve(self, message: bytes, fd: int) -> None:
        """A failed request must not end the mount. The agent answers 503 when the socket closes."""
        try:
            with contextlib.closing(channel.Channel(fd)) as stream:
                call = msgspec.msgpack.decode(message, type=messages.FileApiCall)
                listener = await self._connection.mount_listener(call.directory)
                if listener and call.has_job:
                    await rewrites.serve(stream, listener, self._threads)
                elif listener:
                    await listener.before_reading()
                    await self._run_session(stream, call.caller, listener)
        except Exception:
            logger.exception("A request of the file API failed unexpectedly")

    async def _run_session(
        self, stream: channel.Channel, caller: steps.Caller, listener: mount_listener.MountListener
    ) -> None:
        with contextlib.closing(sessions.Session(listener.tree.drive, caller, listener)) as session:
            async for frame in stream.incoming():
                await stream.send(await self._run_batch(session, listener, _batches.decode(frame)))

    async def _run_batch(
        self, session: sessions.Session, listener: mount_listener.MountListener, batch: Sequence[steps.Step]
    ) -> steps.Outcome:
        run, last_yield = sessions.BatchRun(session, batch), time.monotonic()
        while step := run.next:
            if isinstance(step, steps.Move):
                await listener.before_move()
            if not listener.is_current:
                session.close()
            if not isinstance(step, _NO_CACHE_EFFECT):
                listener.before_change()
            wait = run.advance()
            if not isinstance(step, steps.Begin | steps.Append):
                clock.tick()
            if wait:
                await listener.invalidate_stale()
                await trio.to_thread.run_sync(wait, limiter=self._threads, abandon_on_cancel=True)
            elif time.monotonic() - last_yield > YIELD_AFTER_SECONDS:
                await trio.lowlevel.checkpoint()
                last_yield = time.monotonic()
        await listener.invalidate_stale()
        return run.outcome
