"""Reads requests and answers them back to back. This is the one place where an exception becomes an errno.

Only a request that has to wait gets a task. The others cost no scheduling: while the event loop has nothing
else to do, the pump keeps the thread for a whole turn, even across the gaps between a program's calls.
"""

import errno
import functools
import io
import logging
import mmap
import os
import time

import trio

from sandgate_agent.audit.record import recorder
from sandgate_agent.drive.base import errors
from sandgate_agent.fuse import handlers, resent_handlers
from sandgate_agent.fuse import server as servers
from sandgate_agent.fuse.transport import busy_poll, event_loop, wire

# The longer is for when nothing else is known to need the thread.
TURN_SECONDS, LONE_TURN_SECONDS = 0.002, 0.008

_BODY = wire.IN_HEADER.size
_DATA = _BODY + wire.IO_IN.size

logger = logging.getLogger(__name__)


class Pump:
    def __init__(self, loop: event_loop.Loop, server: servers.Server, log: recorder.Recorder) -> None:
        self.disconnected = trio.Event()
        self._loop, self._server, self._log = loop, server, log
        self._device, self._notebook = server.device, server.notebook
        self._waiting: dict[int, wire.Request] = {}

    def start(self, unanswered: list[wire.Request]) -> None:
        """`unanswered` are requests that an earlier worker read, and that the kernel will not send again."""
        self._notebook.serving = self._device.serving = True
        for request in unanswered:
            self._take(request)
        self._loop.spawn(self._run)

    def stop(self) -> list[wire.Request]:
        """Returns the requests that are left unanswered. None of them has changed anything."""
        self._device.serving = False
        return list(self._waiting.values())

    async def _run(self) -> None:
        fd = self._device.fd
        # A killed caller takes its request back, perhaps after we were told of it: the read must not block.
        os.set_blocking(fd, False)
        linger = busy_poll.Lingering(fd)
        # If SIGKILL came while a read had to fault a page in, the kernel would fail the request.
        flags = mmap.MAP_PRIVATE | mmap.MAP_POPULATE
        with (
            io.FileIO(fd, closefd=False) as file,
            mmap.mmap(-1, wire.MAX_WRITE + mmap.PAGESIZE, flags=flags) as buffer,
        ):
            while True:
                await trio.lowlevel.wait_readable(fd)
                if not self._device.serving:
                    return
                self._log.begin_batch()
                try:
                    self._turn(file, buffer, linger)
                except OSError as error:
                    if error.errno not in (errno.ENODEV, errno.ECONNABORTED):
                        raise
                    self.disconnected.set()
                    return
                finally:
                    self._log.end_batch()
                self._notebook.tidy()
                self._server.stir()

    def _turn(self, file: io.FileIO, buffer: mmap.mmap, linger: busy_poll.Lingering) -> None:
        read, header, take, now = file.readinto, wire.IN_HEADER.unpack_from, self._take, time.monotonic
        expected, start = self._loop.expected, now()
        alone = not trio.lowlevel.current_statistics().tasks_runnable
        linger.look_again()
        while now() - start < (LONE_TURN_SECONDS if alone and not expected else TURN_SECONDS):
            if length := read(buffer):
                fields = header(buffer)
                split = _DATA if fields[0] == wire.WRITE else length
                take(wire.Request(*fields, buffer[_BODY:split], buffer[split:length]))  # type: ignore[call-arg]
            elif expected or not (alone and linger.wait()):
                return

    def _take(self, request: wire.Request) -> None:
        self._server.requests += 1
        if blocked := self._attempt(request):
            self._waiting[request.unique] = request
            self._loop.spawn(functools.partial(self._persist, request, blocked))

    def _attempt(self, request: wire.Request) -> errors.WouldBlock | None:
        """Answer it, or say what it waits for."""
        server, notebook = self._server, self._notebook
        notebook.request = request.unique & ~wire.RESENT
        try:
            handler = handlers.BY_OPCODE.get(request.opcode)
            if request.unique & wire.RESENT and notebook.request in notebook.applied:
                handler = resent_handlers.BY_OPCODE.get(request.opcode, handler)
            if server.terms is None and request.opcode != wire.INIT:
                raise errors.DriveError("another worker has served this connection, and its ledger is gone")
            if handler is None:
                self._device.reply(request.unique, b"", errno.ENOSYS)  # the kernel does not ask again
            elif (body := handler(server, request)) is not None:
                self._device.reply(request.unique, body)
        except errors.WouldBlock as blocked:
            return blocked
        except Exception as error:
            self._refuse(request, error)
        finally:
            notebook.request = 0
        return None

    async def _persist(self, request: wire.Request, blocked: errors.WouldBlock | None) -> None:
        while blocked:
            syncing = blocked if isinstance(blocked, handlers.Syncing) else None
            failure = None
            try:
                await self._loop.wait(blocked.wait, on_store=not syncing or syncing.on_store)
            except Exception as error:
                failure = error
            if not self._device.serving:
                return
            blocked = None
            if failure:
                self._refuse(request, failure)
            elif syncing:
                self._device.reply(request.unique, b"")
            else:
                blocked = self._attempt(request)
        del self._waiting[request.unique]
        self._server.surveys.pop(request.unique, None)
        self._server.stir()

    def _refuse(self, request: wire.Request, error: Exception) -> None:
        self._notebook.changed_nothing()
        if not isinstance(error, errors.DriveError):
            logger.error("Request %d failed unexpectedly", request.opcode, exc_info=error)
        elif not isinstance(error, errors.Refused):
            logger.warning("Request %d failed: %s", request.opcode, error)
        self._device.reply(
            request.unique, b"", error.errno if isinstance(error, errors.DriveError) else errno.EIO
        )
