"""The two transports that carry a file API request's steps to an open Drive.

One leads to a pod's worker, over a socket. The other runs the steps in this process.
"""

import asyncio
import concurrent.futures
import contextlib
import socket
import threading
from collections.abc import AsyncIterator, Sequence

import msgspec

from sandgate import changes
from sandgate_agent.changes import jobs, rewriting
from sandgate_agent.drive import api
from sandgate_agent.fileapi import failures, steps
from sandgate_agent.fileapi.executor import change_listener
from sandgate_agent.fileapi.executor.session import BatchRun, Session
from sandgate_agent.protocol import messages
from sandgate_agent.system import frames

# This is longer than any single wait for the store.
_WORKER_SECONDS = 60

_outcome_decoder = msgspec.msgpack.Decoder(steps.Outcome)


@contextlib.asynccontextmanager
async def to_worker(
    file_api_socket: socket.socket, call: messages.FileApiCall
) -> AsyncIterator[steps.Transport]:
    async with connected(file_api_socket, call) as streams:
        yield _WorkerTransport(*streams)


@contextlib.asynccontextmanager
async def connected(
    file_api_socket: socket.socket, call: messages.FileApiCall
) -> AsyncIterator[tuple[asyncio.StreamReader, asyncio.StreamWriter]]:
    ours, theirs = socket.socketpair()
    with theirs:
        try:
            socket.send_fds(file_api_socket, [msgspec.msgpack.encode(call)], [theirs.fileno()])
        except OSError as error:
            ours.close()
            raise failures.unavailable("the writing Sandbox's worker does not answer") from error
    reader, writer = await asyncio.open_unix_connection(sock=ours, limit=steps.PIECE_BYTES)
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


class _WorkerTransport:
    """Sends each batch of steps to a worker as one frame, and waits for its outcome."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def run(self, batch: Sequence[steps.Step]) -> steps.Outcome:
        if self._writer.is_closing():
            raise failures.writer_changing()
        try:
            async with asyncio.timeout(_WORKER_SECONDS):
                self._writer.write(frames.encode(batch))
                return _outcome_decoder.decode(await frames.read(self._reader.readexactly))
        except (asyncio.IncompleteReadError, OSError) as error:
            self._writer.transport.abort()
            raise failures.unavailable(
                "the writing Sandbox's worker has stopped, or does not answer"
            ) from error


class LocalDrive:
    """A Drive that is open in the agent itself.

    Steps run in threads, one at a time. Their waits for the store happen outside the lock, and so overlap.
    """

    def __init__(self, drive: api.Drive, threads: concurrent.futures.Executor) -> None:
        self.drive = drive
        self._threads, self._lock = threads, threading.Lock()

    @contextlib.asynccontextmanager
    async def transport(self, caller: steps.Caller) -> AsyncIterator[steps.Transport]:
        transport = _LocalTransport(
            Session(self.drive, caller, change_listener.ChangeListener()), self._threads, self._lock
        )
        try:
            yield transport
        finally:
            await asyncio.to_thread(transport.close)

    async def rewrite(self, job: jobs.Job) -> changes.Outcome:
        def work() -> changes.Outcome:
            outcome, published = rewriting.run(self.drive, job)
            if published:
                with self._lock:
                    self.drive.end_replacement()
                self.drive.delete_orphans()
            return outcome

        return await asyncio.get_running_loop().run_in_executor(self._threads, work)


class _LocalTransport:
    """Runs one request's steps on a `LocalDrive`."""

    def __init__(self, session: Session, threads: concurrent.futures.Executor, lock: threading.Lock) -> None:
        self._session, self._threads, self._lock = session, threads, lock

    async def run(self, batch: Sequence[steps.Step]) -> steps.Outcome:
        return await asyncio.get_running_loop().run_in_executor(self._threads, self._run, batch)

    def close(self) -> None:
        """A batch that is still running fails at its next step."""
        with self._lock:
            self._session.close()

    def _run(self, batch: Sequence[steps.Step]) -> steps.Outcome:
        run = BatchRun(self._session, batch)
        while run.next:
            with self._lock:
                wait = run.advance()
            if wait:
                wait()
        return run.outcome
