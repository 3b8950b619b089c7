"""The two ways from a request of the file API to an open Drive: in a pod's worker, or in this process."""

import asyncio
import concurrent.futures
import contextlib
import socket
import threading
from collections.abc import AsyncIterator, Sequence

import msgspec

from sandgate_agent.drive import api
from sandgate_agent.fileapi import failures, steps
from sandgate_agent.fileapi.executor import change_listener
from sandgate_agent.fileapi.executor import session as sessions
from sandgate_agent.protocol import messages
from sandgate_agent.system import frames

# Longer than any one wait for the store.
_WORKER_SECONDS = 60

_outcomes = msgspec.msgpack.Decoder(steps.Outcome)


@contextlib.asynccontextmanager
async def to_worker(port: socket.socket, call: messages.FileApiCall) -> AsyncIterator[steps.Transport]:
    ours, theirs = socket.socketpair()
    with theirs:
        try:
            socket.send_fds(port, [msgspec.msgpack.encode(call)], [theirs.fileno()])
        except OSError as error:
            ours.close()
            raise failures.unavailable("the writing Sandbox's worker does not answer") from error
    reader, writer = await asyncio.open_unix_connection(sock=ours, limit=steps.PIECE_BYTES)
    try:
        yield _WorkerLine(reader, writer)
    finally:
        writer.transport.abort()


class _WorkerLine:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def run(self, batch: Sequence[steps.Step]) -> steps.Outcome:
        if self._writer.is_closing():
            raise failures.writer_changing()
        try:
            async with asyncio.timeout(_WORKER_SECONDS):
                self._writer.write(frames.encode(batch))
                return _outcomes.decode(await frames.read(self._reader.readexactly))
        except (asyncio.IncompleteReadError, OSError) as error:
            self._writer.transport.abort()
            raise failures.unavailable(
                "the writing Sandbox's worker has stopped, or does not answer"
            ) from error


class Host:
    """A Drive that is open in the agent. Its steps run in threads, one at a time, and wait side by side."""

    def __init__(self, drive: api.Drive, threads: concurrent.futures.Executor) -> None:
        self.drive = drive
        self._threads, self._turn = threads, threading.Lock()

    @contextlib.asynccontextmanager
    async def line(self, caller: steps.Caller) -> AsyncIterator[steps.Transport]:
        line = _LocalLine(
            sessions.Session(self.drive, caller, change_listener.ChangeListener()), self._threads, self._turn
        )
        try:
            yield line
        finally:
            await asyncio.to_thread(line.close)


class _LocalLine:
    def __init__(
        self, session: sessions.Session, threads: concurrent.futures.Executor, turn: threading.Lock
    ) -> None:
        self._session, self._threads, self._turn = session, threads, turn

    async def run(self, batch: Sequence[steps.Step]) -> steps.Outcome:
        return await asyncio.get_running_loop().run_in_executor(self._threads, self._run, batch)

    def close(self) -> None:
        """A batch that is still running fails at its next step."""
        with self._turn:
            self._session.close()

    def _run(self, batch: Sequence[steps.Step]) -> steps.Outcome:
        run = sessions.BatchRun(self._session, batch)
        while run.next:
            with self._turn:
                wait = run.advance()
            if wait:
                wait()
        return run.outcome
