"""The agent's handle on one worker process."""

import asyncio
import contextlib
import os
import signal
import socket
from collections.abc import Callable

import msgspec

from sandgate_agent.protocol import messages
from sandgate_agent.system import descriptors, frames

_decoder: "msgspec.msgpack.Decoder[messages.Reply]" = msgspec.msgpack.Decoder(messages.Reply)

_EXIT_SECONDS = 3
# How long to wait for a killed worker to vanish. One of its threads may be blocked in the kernel, on a
# request that only the next worker can answer.
_KILL_SECONDS = 0.2


class WorkerGone(Exception):
    """The worker has exited, or was killed because it did not answer."""


class Worker:
    """A running worker: its control socket, its latest status, and the means to end it."""

    def __init__(
        self,
        pidfd: int,
        streams: tuple[asyncio.StreamReader, asyncio.StreamWriter],
        file_api_socket: socket.socket,
        on_status: Callable[[], None],
    ) -> None:
        self.file_api_socket = file_api_socket
        self.status = messages.Status(volumes={})
        self.alive = True
        self._pidfd, (self._reader, self._writer), self._on_status = pidfd, streams, on_status
        self._answers: asyncio.Queue[messages.Done | None] = asyncio.Queue()
        self._listener = asyncio.create_task(self._listen())

    async def ask(self, request: messages.Request, *, timeout: float) -> messages.Done:
        """Send one request at a time. A worker that does not answer in time is killed."""
        done = None
        if self.alive:
            self._writer.write(frames.encode(request))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout):
                    done = await self._answers.get()
        if done is None:
            await self.kill()
            raise WorkerGone
        return done

    async def until_gone(self) -> None:
        await asyncio.shield(self._listener)

    async def shut_down(self) -> None:
        """Ask it to exit once it has answered the requests that it holds, so that none must be resent."""
        if self.alive:
            with contextlib.suppress(OSError):  # TimeoutError too
                self._writer.write_eof()
                await asyncio.wait_for(self.until_gone(), _EXIT_SECONDS)

    async def kill(self) -> None:
        """Nothing is lost by this: every write that it acknowledged is in its journals."""
        self._writer.transport.abort()
        await self.until_gone()

    async def _listen(self) -> None:
        try:
            with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
                while True:
                    reply = _decoder.decode(await frames.read(self._reader.readexactly))
                    if isinstance(reply, messages.Done):
                        self._answers.put_nowait(reply)
                    else:
                        self.status = reply
                        self._on_status()
        finally:
            self.alive = False
            self._writer.close()
            self.file_api_socket.close()
            self._answers.put_nowait(None)
            with contextlib.suppress(ProcessLookupError, TimeoutError):
                signal.pidfd_send_signal(self._pidfd, signal.SIGKILL)
                await asyncio.wait_for(descriptors.until_readable(self._pidfd), _KILL_SECONDS)
            os.close(self._pidfd)
