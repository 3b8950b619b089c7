"""A pod's FUSE worker, as a process that the agent starts and talks to."""

import asyncio
import contextlib
import os
import signal
import socket
import sys
from collections.abc import Callable, Sequence

import msgspec

from sandgate_agent.protocol import messages
from sandgate_agent.system import descriptors as packets
from sandgate_agent.system import frames

_decoder: "msgspec.msgpack.Decoder[messages.Reply]" = msgspec.msgpack.Decoder(messages.Reply)

_START_SECONDS = 60
_EXIT_SECONDS = 3
# One of its threads may be waiting in the kernel, for a request that only its successor can answer.
_DEATH_SECONDS = 0.2


class WorkerGone(Exception):
    """The worker has exited, or was killed because it did not answer."""


class Worker:
    def __init__(
        self,
        pidfd: int,
        streams: tuple[asyncio.StreamReader, asyncio.StreamWriter],
        port: socket.socket,
        on_status: Callable[[], None],
    ) -> None:
        self.port = port  # for the file API
        self.status = messages.Status(volumes={})
        self.alive = True
        self._pidfd, (self._reader, self._writer), self._on_status = pidfd, streams, on_status
        self._answers: asyncio.Queue[messages.Done | None] = asyncio.Queue()
        self._listener = asyncio.create_task(self._listen())

    async def ask(self, request: messages.Request, *, patience: float) -> messages.Done:
        """One request at a time."""
        done = None
        if self.alive:
            self._writer.write(frames.encode(request))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(patience):
                    done = await self._answers.get()
        if done is None:
            await self.kill()
            raise WorkerGone
        return done

    async def until_gone(self) -> None:
        await asyncio.shield(self._listener)

    async def dismiss(self) -> None:
        """Let it answer what it has in hand, so that its successor needs nothing resent."""
        if self.alive:
            with contextlib.suppress(OSError):  # TimeoutError too
                self._writer.write_eof()
                await asyncio.wait_for(self.until_gone(), _EXIT_SECONDS)

    async def kill(self) -> None:
        """Whatever it had acknowledged is in its journals."""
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
            self.port.close()
            self._answers.put_nowait(None)
            with contextlib.suppress(ProcessLookupError, TimeoutError):
                signal.pidfd_send_signal(self._pidfd, signal.SIGKILL)
                await asyncio.wait_for(packets.readable(self._pidfd), _DEATH_SECONDS)
            os.close(self._pidfd)


class Spawner:
    """The agent's end of `forking`."""

    def __init__(self, inherited: Sequence[int] = ()) -> None:
        self._inherited = inherited
        self._parent: tuple[asyncio.subprocess.Process, socket.socket] | None = None
        self._turn = asyncio.Lock()

    async def prepare(self) -> socket.socket:
        async with self._turn:
            if self._parent is None or self._parent[0].returncode is not None:
                ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
                with theirs:
                    process = await asyncio.create_subprocess_exec(
                        *(
                            sys.executable,
                            "-m",
                            "sandgate_agent.node.workers.fork_server",
                            str(theirs.fileno()),
                        ),
                        pass_fds=[theirs.fileno(), *self._inherited],
                    )
                ours.setblocking(False)
                self._parent = process, ours
            return self._parent[1]

    async def start(self, connection: int, ledger: int, *, on_status: Callable[[], None]) -> Worker:
        with contextlib.ExitStack() as unless_started:
            control, their_control = map(unless_started.enter_context, socket.socketpair())
            pair = socket.socketpair(type=socket.SOCK_SEQPACKET)
            port, their_port = map(unless_started.enter_context, pair)
            control.setblocking(False)
            port.setblocking(False)
            descriptors = connection, their_control.fileno(), their_port.fileno(), ledger
            async with asyncio.timeout(_START_SECONDS):
                requests = await self.prepare()
                async with self._turn:
                    await packets.send(requests, b".", lambda: descriptors)
                their_control.close()
                their_port.close()
                _, pidfds = await packets.receive(control, 1, 1)
            if not pidfds:
                raise WorkerGone
            unless_started.callback(os.close, pidfds[0])
            streams = await asyncio.open_unix_connection(sock=control)
            unless_started.pop_all()
        return Worker(pidfds[0], streams, port, on_status)
