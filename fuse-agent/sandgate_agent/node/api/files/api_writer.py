"""API writers: the agent acts as a Drive's writer for as long as the file API's writes keep coming.

An API writer publishes before each answer. So anything that it has not published was never acknowledged, and
is simply dropped if the writer ends badly.
"""

import asyncio
import concurrent.futures
import contextlib
import logging
import pathlib
import shutil
import time
from collections.abc import AsyncIterator

from msgspec.structs import replace

from sandgate_agent.drive import api, opening
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.history import catalog
from sandgate_agent.fileapi import failures
from sandgate_agent.node.api.files import transports
from sandgate_agent.node.host.store_service import StoreService

logger = logging.getLogger(__name__)

Key = tuple[str, str]

# A writer closes after this long without a request.
IDLE_SECONDS = 1.5
# When the Drive is asked for, writes that are under way get this long to finish.
GRACE_SECONDS = 5.0
# After giving a Drive up, the agent leaves it alone for this long, so that the other writer can take it.
COOLDOWN_SECONDS = 3.0
# The journal is kept small, so that giving the Drive up is quick.
JOURNAL_BYTES = 128 << 20


class ApiWriter:
    """One period in which the agent holds a Drive. The requests of that period share it."""

    def __init__(self, born: int) -> None:
        self.born = born
        self.drive: transports.LocalDrive | None = None
        self.failure: Exception | None = None
        self.opened_at = float("inf")
        self.opened, self.ended = asyncio.Event(), asyncio.Event()
        self.stopping = False
        self._users = 0
        self._writes_cancelled = False
        self._writes: set[asyncio.Timeout] = set()
        self._activity = asyncio.Event()

    def acquire(self) -> None:
        """Keep the writer open until a matching `release`, or until it is asked to stop."""
        self._users += 1
        self._activity.set()

    def release(self) -> None:
        self._users -= 1
        self._activity.set()

    def request_stop(self) -> None:
        self.stopping = True
        self._activity.set()

    @contextlib.asynccontextmanager
    async def writing(self) -> AsyncIterator[transports.LocalDrive]:
        """Yields the Drive. The block is cancelled if the writer stops before it ends."""
        if self._writes_cancelled or self.drive is None:
            raise failures.writer_changing()
        try:
            async with asyncio.timeout(None) as write:
                self._writes.add(write)
                try:
                    yield self.drive
                finally:
                    self._writes.remove(write)
        except TimeoutError:
            raise failures.writer_changing() from None

    async def until_done(self) -> None:
        """Returns when the Drive should be given up, and no write is under way any more."""
        while not self.stopping and await self._wait_for_activity(None if self._users else IDLE_SECONDS):
            pass
        self.stopping, deadline = True, time.monotonic() + GRACE_SECONDS
        while self._users and await self._wait_for_activity(deadline - time.monotonic()):
            pass
        self._writes_cancelled = True
        for write in self._writes:
            write.reschedule(0)

    async def _wait_for_activity(self, seconds: float | None) -> bool:
        """Wait for a request to come or go, or for `request_stop`. False if the time passed first."""
        self._activity.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._activity.wait()
        return self._activity.is_set()


class ApiWriters:
    """This node's API writers, at most one for each Drive."""

    def __init__(
        self,
        store_service: StoreService,
        root: pathlib.Path,
        holder: str,
        threads: concurrent.futures.Executor,
    ) -> None:
        self.holder = holder
        self._store_service, self._root, self._threads = store_service, root, threads
        self._writers: dict[Key, ApiWriter] = {}
        self._cooldowns: dict[Key, float] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def acquire(self, key: Key, found: catalog.Description, *, found_at: float) -> ApiWriter | None:
        """The Drive's API writer, started if need be, or None while the Drive is changing writers.

        `found_at` is when the reading of `head` began. The caller must `release` the writer.
        """
        writer = self._writers.get(key)
        if writer is None:
            if time.monotonic() < self._cooldowns.get(key, 0):
                return None
            writer = self._start(key, ApiWriter(found.born), stale=found.holder == self.holder)
        elif writer.born != found.born or (found.holder != self.holder and found_at > writer.opened_at):
            writer.request_stop()  # it has been fenced
        await writer.opened.wait()
        if writer.failure is not None and not isinstance(writer.failure, errors.DriveInUse):
            raise writer.failure
        if writer.stopping:
            return None
        writer.acquire()
        return writer

    def request_stop(self, key: Key) -> None:
        if writer := self._writers.get(key):
            writer.request_stop()

    async def yield_drive(self, key: Key) -> None:
        """Give the Drive up for another writer. Returns once `head` no longer names this agent."""
        self._cooldowns[key] = time.monotonic() + GRACE_SECONDS + COOLDOWN_SECONDS
        try:
            if writer := self._writers.get(key):
                writer.request_stop()
                await writer.ended.wait()
            if writer is None or self._directory(key).exists():
                await self._clear(key)
        finally:
            self._cooldowns[key] = time.monotonic() + COOLDOWN_SECONDS

    async def clean_up(self) -> None:
        """Clear the claims left by an earlier agent, or by a writer that failed to close."""
        self._cooldowns = {key: until for key, until in self._cooldowns.items() if until > time.monotonic()}
        for directory in list(self._root.glob("*/*")):
            if (key := (directory.parent.name, directory.name)) not in self._writers:
                with contextlib.suppress(errors.DriveError):
                    await self._clear(key)

    async def _clear(self, key: Key) -> None:
        """Remove this agent's claim on a Drive.

        A placeholder writer is registered meanwhile, so that no new writer can start and have its claim
        removed.
        """
        while other := self._writers.get(key):
            other.request_stop()
            await other.ended.wait()
        writer = self._writers[key] = ApiWriter(born=0)
        writer.request_stop()
        try:
            await asyncio.to_thread(self._forget_claim, key)
        finally:
            self._end(key, writer)

    def _start(self, key: Key, writer: ApiWriter, *, stale: bool) -> ApiWriter:
        self._writers[key] = writer
        task = asyncio.create_task(self._run(key, writer, stale=stale))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return writer

    async def _run(self, key: Key, writer: ApiWriter, *, stale: bool) -> None:
        try:
            drive = await asyncio.to_thread(self._open, key, writer.born, stale=stale)
            writer.drive, writer.opened_at = transports.LocalDrive(drive, self._threads), time.monotonic()
            writer.opened.set()
            await writer.until_done()
            await asyncio.to_thread(self._close, key, drive)
        except Exception as error:
            if writer.drive is None:
                writer.failure = error
            else:
                logger.warning("Cannot give Drive %s/%s up yet: %r", *key, error)
        finally:
            self._end(key, writer)

    def _end(self, key: Key, writer: ApiWriter) -> None:
        del self._writers[key]
        writer.request_stop()
        writer.opened.set()
        writer.ended.set()

    def _directory(self, key: Key) -> pathlib.Path:
        return self._root.joinpath(*key)

    def _open(self, key: Key, born: int, *, stale: bool) -> api.Drive:
        if stale or self._directory(key).exists():
            self._forget_claim(key)
        defaults = self._store_service.options(*key)
        settings = replace(
            defaults,
            state_dir=str(self._directory(key)),
            journal_limit=min(defaults.journal_limit, JOURNAL_BYTES),
            holder=self.holder,
            born=born,
            durability="Store",
        )
        return opening.open_drive(settings, store=self._store_service.store)

    def _close(self, key: Key, drive: api.Drive) -> None:
        try:
            drive.close()
        except errors.DriveError:
            drive.abandon()
            self._forget_claim(key)
        else:
            shutil.rmtree(self._directory(key), ignore_errors=True)

    def _forget_claim(self, key: Key) -> None:
        # Remove the directory last: while it exists, `clean_up` knows that `head` may still name this agent.
        catalog.forget_claims(self._store_service.store, *key, holder=self.holder)
        shutil.rmtree(self._directory(key), ignore_errors=True)
