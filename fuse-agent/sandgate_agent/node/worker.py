"""A pod's FUSE worker, as a process that the agent starts and talks to."""

import asyncio
import contextlib
import os
import pathlib
import socket
import sys
from collections.abc import Callable

import msgspec

from sandgate_agent.fs import protocol
from sandgate_agent.node import linux

_decoder: "msgspec.msgpack.Decoder[protocol.Reply]" = msgspec.msgpack.Decoder(protocol.Reply)


class WorkerGone(Exception):
    """The worker has exited, or was killed because it did not answer."""


class Worker:
    def __init__(
        self,
        process: asyncio.subprocess.Process,
        streams: tuple[asyncio.StreamReader, asyncio.StreamWriter],
        port: socket.socket,
        on_change: Callable[[], None],
    ) -> None:
        self.port = port  # for the file API
        self.status = protocol.Status(volumes={})
        self.alive = True
        self._process, (self._reader, self._writer), self._on_change = process, streams, on_change
        self._answers: asyncio.Queue[protocol.Done | None] = asyncio.Queue()
        self._listener = asyncio.create_task(self._listen())

    @classmethod
    async def start(cls, mount: pathlib.Path, *, on_change: Callable[[], None]) -> "Worker":
        mount.mkdir()
        connection = linux.mount_fuse(mount)
        ours, theirs = socket.socketpair()
        port, their_port = socket.socketpair(type=socket.SOCK_SEQPACKET)
        port.setblocking(False)
        try:
            descriptors = connection, theirs.fileno(), their_port.fileno()
            process = await asyncio.create_subprocess_exec(
                sys.executable, "-m", "sandgate_agent.fs.worker", *map(str, descriptors), pass_fds=descriptors
            )
        finally:
            os.close(connection)
            theirs.close()
            their_port.close()
        return cls(process, await asyncio.open_unix_connection(sock=ours), port, on_change)

    async def ask(self, request: protocol.Request, *, patience: float) -> protocol.Done:
        """One request at a time."""
        done = None
        if self.alive:
            self._writer.write(protocol.frame(request))
            with contextlib.suppress(TimeoutError):
                done = await asyncio.wait_for(self._answers.get(), patience)
        if done is None:
            await self.stop()
            raise WorkerGone
        return done

    async def stop(self) -> None:
        """Whatever it had acknowledged is in its journals."""
        with contextlib.suppress(ProcessLookupError):
            self._process.kill()
        await self._process.wait()
        await asyncio.shield(self._listener)

    async def _listen(self) -> None:
        try:
            with contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
                while True:
                    length = int.from_bytes(await self._reader.readexactly(protocol.HEADER_BYTES), "big")
                    reply = _decoder.decode(await self._reader.readexactly(length))
                    if isinstance(reply, protocol.Done):
                        self._answers.put_nowait(reply)
                    else:
                        self.status = reply
                        self._on_change()
        finally:
            self.alive = False
            self._writer.close()
            self.port.close()
            self._answers.put_nowait(None)
            self._on_change()
