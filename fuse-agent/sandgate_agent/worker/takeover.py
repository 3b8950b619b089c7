"""Takes a connection over from the previous worker, and shuts down so that the next one can.

docs/internals/resuming.md has the reasoning.
"""

from collections.abc import Iterator

import msgspec
import trio
from msgspec.structs import astuple

from sandgate_agent.audit.record import repeat_counts
from sandgate_agent.fuse import dispatcher, handlers
from sandgate_agent.fuse.transport import event_loop, wire
from sandgate_agent.protocol import messages, resume_entries
from sandgate_agent.protocol.resume_log import ResumeLog
from sandgate_agent.system import memfd_log
from sandgate_agent.worker import connection, status_feed
from sandgate_agent.worker.volumes import open_drives

CANNOT_RESEND = "lost its file server, and this kernel cannot resend the requests in flight (Linux 6.9 can)"


class ResumableConnection:
    """A `Connection` that starts from its resume log. `serving` is set once it answers FUSE requests."""

    def __init__(
        self,
        loop: event_loop.EventLoop,
        fuse_fd: int,
        resume_log_fd: int | None,
        *,
        features: messages.Features,
    ) -> None:
        self.serving = trio.Event()
        self._lost: str | None = None  # why the connection can never be served again
        self._unanswered: list[resume_entries.SavedRequest] = []
        try:
            self._open(loop, ResumeLog(None if resume_log_fd is None else memfd_log.MemfdLog(resume_log_fd)))
        except (ValueError, LookupError, OSError, msgspec.DecodeError) as error:
            self._lost = f"lost its file server, whose resume log cannot be read ({error})"
            self._open(loop, ResumeLog())
        self._server.device.fd = fuse_fd
        self.connection.set_features(features)
        self._dispatcher = dispatcher.Dispatcher(loop, self._server, self.connection.recorder)
        self.status_feed = status_feed.StatusFeed(self.connection)
        # True until a Configure has been applied in full. The first one may be older than a Release that
        # the previous worker carried out, and must not undo it.
        self._resuming = self._resume_log.is_inherited
        if not (self._resuming or self._lost):
            self._start_serving([])

    async def handle(self, request: messages.Request) -> messages.Done:
        done = None if self._lost else await self._handle(request)
        self._resume_log.compact_if_due()
        self._server.status_changed()
        if done is None or self._lost:
            # A Release or a Flush must not look as if it had published.
            errors = {} if isinstance(request, messages.Configure) else {"": f"the pod {self._lost}"}
            return messages.Done(errors=errors, lost=self._lost)
        return done

    def shut_down(self) -> None:
        """Save the waiting requests for the next worker. Nothing may be read or answered after this."""
        self.connection.recorder.flush()
        if self.serving.is_set():
            waiting = self._dispatcher.stop()
            self._unanswered = [resume_entries.SavedRequest(*astuple(request)) for request in waiting]
            self._resume_log.append(resume_entries.UnansweredRequests(self._unanswered))
            self._resume_log.serving = False

    async def _handle(self, request: messages.Request) -> messages.Done | None:
        """Returns None if the connection turns out to be lost."""
        if not self._resuming:
            return await self.connection.handle(request)
        configure = request if isinstance(request, messages.Configure) else None
        offer = self._server.init_offer
        can_resend = bool(configure and configure.resend and (offer is None or offer.can_resend))
        if configure and not self.serving.is_set() and self._resume_log.serving and offer and not can_resend:
            self._lost = CANNOT_RESEND
            return None
        try:
            done = await self.connection.restore()
        except open_drives.JournalLost as error:
            self._lost = f"lost its file server, and the next cannot go on: {error}"
            return None
        if done.errors:
            return done
        done = await self.connection.handle(request, resuming=True)
        if configure and not done.errors and not self.serving.is_set():
            if not self._take_over(can_resend=can_resend):
                self._lost = CANNOT_RESEND
                return None
            done = await self.connection.finish_changes()
        self._resuming = not configure or bool(done.errors)
        return done

    def _take_over(self, *, can_resend: bool) -> bool:
        """Recover the requests that were in flight, and start serving. False if they cannot be recovered."""
        device, offer = self._server.device, self._server.init_offer
        if not self._resume_log.serving:  # the previous worker shut down cleanly
            self._start_serving([wire.Request(*astuple(saved)) for saved in self._unanswered])
            return True
        if offer:
            # The first worker may have died before answering INIT.
            device.reply(
                offer.unique,
                offer.reply(idmap=self._server.allows_idmap, write_cache=self._server.caches_writes),
            )
        # Without an offer, only INIT can be in flight. It needs no resending if it is still there to be read.
        if not ((offer is None and device.is_readable()) or (can_resend and device.resend())):
            return False
        self._start_serving([])
        return True

    def _start_serving(self, unanswered: list[wire.Request]) -> None:
        self._unanswered = []
        self._dispatcher.start(unanswered)
        self.serving.set()

    def _open(self, loop: event_loop.EventLoop, resume_log: ResumeLog) -> None:
        self.connection = connection.Connection(loop, resume_log)
        self._server, self._resume_log = self.connection.server, resume_log
        resume_log.current_entries = self._current_entries
        if resume_log.is_inherited:
            resume_log.replay(self._replay)

    def _replay(self, entry: resume_entries.Entry) -> None:
        server = self._server
        if isinstance(entry, resume_entries.CacheEntry):
            server.cache.replay(entry)
        elif isinstance(entry, resume_entries.HandleOpened | resume_entries.HandleClosed):
            server.handles.replay(entry)
        elif isinstance(entry, resume_entries.LastPath):
            server.volumes[entry.slot].last_paths.put(entry.number, entry.path)
        elif isinstance(entry, repeat_counts.Entry):
            self.connection.recorder.replay(entry)
        elif isinstance(entry, resume_entries.VolumeState):
            self.connection.replay(entry)
        elif isinstance(entry, resume_entries.KernelInit):
            server.init_offer = wire.InitOffer(*astuple(entry.offer))
        elif isinstance(entry, resume_entries.UnansweredRequests):
            self._unanswered = entry.requests

    def _current_entries(self) -> Iterator[resume_entries.Entry]:
        server = self._server
        if server.init_offer:
            yield handlers.init_entry(server.init_offer)
        yield resume_entries.UnansweredRequests(self._unanswered)
        yield from self.connection.saved_states()
        for volume in server.volumes:
            yield from volume.last_paths.log_entries()
        yield from server.cache.log_entries()
        yield from server.handles.open.values()
        yield from self.connection.recorder.unwritten_counts()
