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
from sandgate_agent.worker import channel
from sandgate_agent.worker import connection as connections
from sandgate_agent.worker.volumes import mount_listener

logger = logging.getLogger(__name__)

TURN_SECONDS = 0.0005  # for which steps may run before FUSE requests are looked at
MAX_WAITING_THREADS = 32

# Steps that change nothing which the kernel can have cached.
_UNSEEN = steps.Stat | steps.Read | steps.Walk | steps.Begin | steps.Append | steps.Progress | steps.Sync

_batches = msgspec.msgpack.Decoder(list[steps.Step])


class FilePort:
    def __init__(self, connection: connections.Connection) -> None:
        self._connection = connection
        # Its own, so that transfers which wait for the store leave the mount its threads.
        self._threads = trio.CapacityLimiter(MAX_WAITING_THREADS)

    async def listen(self, fd: int) -> None:
        with trio.socket.from_stdlib_socket(socket.socket(fileno=fd)) as port:
            async with trio.open_nursery() as nursery:
                while True:
                    message, passed, _, _ = await port.recvmsg(messages.CALL_BYTES, socket.CMSG_SPACE(4))
                    if not message:
                        return
                    for _, _, descriptor in passed:
                        nursery.start_soon(self._serve, message, memoryview(descriptor).cast("i")[0])

    async def _serve(self, message: bytes, fd: int) -> None:
        """Whatever happens to a request, the mount goes on. The agent takes a closed socket for a 503."""
        try:
            with contextlib.closing(channel.Channel(fd)) as line:
                call = msgspec.msgpack.decode(message, type=messages.FileApiCall)
                if witness := await self._connection.admit_outside(call.directory):
                    await self._converse(line, call.caller, witness)
        except Exception:
            logger.exception("A request of the file API failed unexpectedly")

    async def _converse(
        self, line: channel.Channel, caller: steps.Caller, witness: mount_listener.Outside
    ) -> None:
        with contextlib.closing(sessions.Session(witness.tree.drive, caller, witness)) as session:
            async for frame in line.frames():
                await line.send(await self._run(session, witness, _batches.decode(frame)))

    async def _run(
        self, session: sessions.Session, witness: mount_listener.Outside, batch: Sequence[steps.Step]
    ) -> steps.Outcome:
        run, turn = sessions.BatchRun(session, batch), time.monotonic()
        while step := run.next:
            if isinstance(step, steps.Move):
                await witness.before_move()
            if not witness.is_current:
                session.close()
            if not isinstance(step, _UNSEEN):
                witness.before_change()
            wait = run.advance()
            if not isinstance(step, steps.Begin | steps.Append):
                clock.tick()
            if wait:
                await witness.settle()
                await trio.to_thread.run_sync(wait, limiter=self._threads, abandon_on_cancel=True)
            elif time.monotonic() - turn > TURN_SECONDS:
                await trio.lowlevel.checkpoint()
                turn = time.monotonic()
        await witness.settle()
        return run.outcome
