"""Reads requests and answers them back to back.

Only a request that has to wait gets a task. The others cost no scheduling: while the event loop has nothing
else to do, the dispatcher keeps the thread for a whole batch, even across the gaps between a program's calls.
"""

import errno
import functools
import io
import mmap
import os
import time

import trio

from sandgate_agent.audit.record import recorder
from sandgate_agent.drive.base import errors
from sandgate_agent.fuse import handlers, operations, resent_handlers
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import busy_poll, event_loop, wire

# How long a batch may keep the thread. The longer limit applies when nothing else is known to need it.
BATCH_SECONDS, LONG_BATCH_SECONDS = 0.002, 0.008

_BODY = wire.IN_HEADER.size
_DATA = _BODY + wire.IO_IN.size


class Dispatcher:
    """The request loop of one connection. `disconnected` is set when the mount ends."""

    def __init__(self, loop: event_loop.EventLoop, server: Server, recorder: recorder.Recorder) -> None:
        self.disconnected = trio.Event()
        self._loop, self._server, self._recorder = loop, server, recorder
        self._device, self._resume_log = server.device, server.resume_log
        self._waiting = server.waiting

    def start(self, unanswered: list[wire.Request]) -> None:
        """`unanswered` are requests that an earlier worker read, and that the kernel will not send again."""
        self._resume_log.serving = self._device.serving = True
        for request in unanswered:
            self._dispatch(request)
        self._loop.spawn(self._run)

    def stop(self) -> list[wire.Request]:
        """Returns the requests that are left unanswered. None of them has changed anything."""
        self._device.serving = False
        return list(self._waiting.values())

    async def _run(self) -> None:
        fd = self._device.fd
        # A killed caller's request is withdrawn, perhaps after the poll saw it, so the read must not block.
        os.set_blocking(fd, False)
        poll = busy_poll.BusyPoll(fd)
        # Populate the buffer: if SIGKILL came during a read's page fault, the kernel would fail the request.
        flags = mmap.MAP_PRIVATE | mmap.MAP_POPULATE
        with (
            io.FileIO(fd, closefd=False) as file,
            mmap.mmap(-1, wire.MAX_WRITE + mmap.PAGESIZE, flags=flags) as buffer,
        ):
            while True:
                await trio.lowlevel.wait_readable(fd)
                if not self._device.serving:
                    return
                self._recorder.begin_batch()
                try:
                    self._answer_batch(file, buffer, poll)
                except OSError as error:
                    if error.errno not in (errno.ENODEV, errno.ECONNABORTED):
                        raise
                    self.disconnected.set()
                    return
                finally:
                    self._recorder.end_batch()
                self._resume_log.compact_if_due()
                self._server.status_changed()

    def _answer_batch(self, file: io.FileIO, buffer: mmap.mmap, poll: busy_poll.BusyPoll) -> None:
        read, header, dispatch, now = (
            file.readinto,
            wire.IN_HEADER.unpack_from,
            self._dispatch,
            time.monotonic,
        )
        imminent_work, start = self._loop.imminent_work, now()
        alone = not trio.lowlevel.current_statistics().tasks_runnable
        poll.recheck_load()
        while now() - start < (LONG_BATCH_SECONDS if alone and not imminent_work else BATCH_SECONDS):
            if length := read(buffer):
                fields = header(buffer)
                split = _DATA if fields[0] == wire.WRITE else length
                dispatch(wire.Request(*fields, buffer[_BODY:split], buffer[split:length]))  # type: ignore[call-arg]
            elif imminent_work or not (alone and poll.wait()):
                return

    def _dispatch(self, request: wire.Request) -> None:
        self._server.requests += 1
        if blocked := self._attempt(request):
            self._waiting[request.unique] = request
            self._loop.spawn(functools.partial(self._wait_and_retry, request, blocked))

    def _attempt(self, request: wire.Request) -> errors.WouldBlock | None:
        """Answer the request, or return what it has to wait for."""
        server, resume_log = self._server, self._resume_log
        resume_log.request_id = request.unique & ~wire.RESENT
        try:
            handler = handlers.BY_OPCODE.get(request.opcode)
            if request.unique & wire.RESENT and resume_log.request_id in resume_log.applied_requests:
                handler = resent_handlers.BY_OPCODE.get(request.opcode, handler)
            if request.pid in server.stand_ins:
                handler = server.stand_ins[request.pid].get(request.opcode, handler)
            if server.init_offer is None and request.opcode != wire.INIT:
                raise errors.DriveError(
                    "another worker has served this connection, and its resume log is gone"
                )
            if handler is None:
                self._device.reply(request.unique, b"", errno.ENOSYS)  # the kernel does not ask again
            elif (body := handler(server, request)) is not None:
                self._device.reply(request.unique, body)
        except errors.WouldBlock as blocked:
            # With its traceback it would be in a cycle, and an fsync's would keep deleted journal files open.
            return blocked.with_traceback(None)
        except Exception as error:
            self._reply_error(request, error)
        finally:
            resume_log.request_id = 0
        return None

    async def _wait_and_retry(self, request: wire.Request, blocked: errors.WouldBlock | None) -> None:
        while blocked:
            syncing = blocked if isinstance(blocked, handlers.SyncPending) else None
            failure = None
            try:
                await self._loop.run_in_thread(blocked.wait, on_store=not syncing or syncing.on_store)
            except Exception as error:
                failure = error
            if not self._device.serving:
                return
            blocked = None
            if failure:
                self._reply_error(request, failure)
            elif syncing:
                self._device.reply(request.unique, b"")
            else:
                blocked = self._attempt(request)
        del self._waiting[request.unique]
        self._server.move_checks.pop(request.unique, None)
        self._server.status_changed()

    def _reply_error(self, request: wire.Request, error: Exception) -> None:
        self._resume_log.clear_pending_request()
        self._device.reply(request.unique, b"", operations.errno_of(error, request.opcode))
