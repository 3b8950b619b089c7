"""One worker's term on a connection: taking over from the last, and leaving in order for the next."""

from collections.abc import Iterator

import msgspec
import trio

from sandgate_agent.audit.record import repeat_counts
from sandgate_agent.fuse import dispatcher
from sandgate_agent.fuse.transport import event_loop, wire
from sandgate_agent.protocol import messages, resume_entries, resume_log
from sandgate_agent.system import memfd_log
from sandgate_agent.worker import connection as connections
from sandgate_agent.worker import status_feed
from sandgate_agent.worker.volumes import controller

CANNOT_RESEND = "lost its file server, and this kernel cannot resend the requests in flight (Linux 6.9 can)"


class Term:
    def __init__(self, loop: event_loop.Loop, fuse_fd: int, ledger_fd: int | None) -> None:
        self.serving = trio.Event()
        self._lost: str | None = None
        self._unanswered: list[wire.Request] = []
        try:
            self._open(
                loop, resume_log.Notebook(None if ledger_fd is None else memfd_log.MemfdLog(ledger_fd))
            )
        except (ValueError, LookupError, OSError, msgspec.DecodeError) as error:
            self._lost = f"lost its file server, whose ledger cannot be read ({error})"
            self._open(loop, resume_log.Notebook())
        self._server.device.fd = fuse_fd
        self._pump = dispatcher.Pump(loop, self._server, self.connection.log)
        self.watch = status_feed.Watch(self.connection)
        # Until a Configure has been applied in full, it may be the one that a Release has since undone.
        self._resuming = self._notebook.is_inherited
        if not (self._resuming or self._lost):
            self._serve([])

    async def handle(self, request: messages.Request) -> messages.Done:
        done = None if self._lost else await self._handle(request)
        self._notebook.tidy()
        self._server.stir()
        if done is None or self._lost:
            # A Release or a Flush must not look as if it had published.
            errors = {} if isinstance(request, messages.Configure) else {"": f"the pod {self._lost}"}
            return messages.Done(errors=errors, lost=self._lost)
        return done

    def leave(self) -> None:
        """Nothing may be read or answered after this."""
        self.connection.log.flush()
        if self.serving.is_set():
            self._unanswered = self._pump.stop()
            self._notebook.note(resume_entries.Unanswered(self._unanswered))
            self._notebook.serving = False

    async def _handle(self, request: messages.Request) -> messages.Done | None:
        if not self._resuming:
            return await self.connection.handle(request)
        configure = request if isinstance(request, messages.Configure) else None
        terms = self._server.terms
        resends = bool(configure and configure.resend and (terms is None or terms.resends))
        if configure and not self.serving.is_set() and self._notebook.serving and terms and not resends:
            self._lost = CANNOT_RESEND
            return None
        try:
            done = await self.connection.restore()
        except controller.JournalLost as error:
            self._lost = f"lost its file server, and the next cannot go on: {error}"
            return None
        if done.errors:
            return done
        done = await self.connection.handle(request, resuming=True)
        if configure and not done.errors and not self.serving.is_set():
            if not self._take_over(resends=resends):
                self._lost = CANNOT_RESEND
                return None
            done = await self.connection.settle()
        self._resuming = not configure or bool(done.errors)
        return done

    def _take_over(self, *, resends: bool) -> bool:
        device, terms = self._server.device, self._server.terms
        if not self._notebook.serving:
            self._serve(self._unanswered)
            return True
        if terms:
            device.reply(terms.unique, terms.reply())  # in case the first worker died just short of it
        # Without terms, all that can be in flight is INIT, and it is not if it has yet to be read.
        if not ((terms is None and device.is_readable()) or (resends and device.resend())):
            return False
        self._serve([])
        return True

    def _serve(self, unanswered: list[wire.Request]) -> None:
        self._unanswered = []
        self._pump.start(unanswered)
        self.serving.set()

    def _open(self, loop: event_loop.Loop, book: resume_log.Notebook) -> None:
        self.connection = connections.Connection(loop, book)
        self._server, self._notebook = self.connection.server, book
        book.everything = self._everything
        if book.is_inherited:
            book.replay(self._replay)

    def _replay(self, record: resume_entries.Record) -> None:
        server = self._server
        if isinstance(record, resume_entries.OfCache):
            server.cache.replay(record)
        elif isinstance(record, resume_entries.Opened | resume_entries.Closed):
            server.handles.replay(record)
        elif isinstance(record, resume_entries.LastPath):
            server.volumes[record.slot].last_paths.put(record.number, record.path)
        elif isinstance(record, repeat_counts.Entry):
            self.connection.log.replay(record)
        elif isinstance(record, resume_entries.Standing):
            self.connection.replay(record)
        elif isinstance(record, resume_entries.Agreed):
            server.terms = record.terms
        elif isinstance(record, resume_entries.Unanswered):
            self._unanswered = record.requests

    def _everything(self) -> Iterator[resume_entries.Record]:
        server = self._server
        if server.terms:
            yield resume_entries.Agreed(server.terms)
        yield resume_entries.Unanswered(self._unanswered)
        yield from self.connection.standings()
        for volume in server.volumes:
            yield from volume.last_paths.everything()
        yield from server.cache.everything()
        yield from server.handles.open.values()
        yield from self.connection.log.unwritten_counts()
