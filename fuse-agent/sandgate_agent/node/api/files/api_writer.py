"""The agent as a Drive's writer, for as long as the file API's writes keep coming.

A visitor publishes before each answer. So what it has not published was promised to nobody, and is dropped
whenever a visit ends badly.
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
from sandgate_agent.node.host.store_service import Drives

logger = logging.getLogger(__name__)

Key = tuple[str, str]

QUIET_SECONDS = 1.5
GRACE_SECONDS = 5.0  # for writes that are under way when the Drive is asked for
COOLDOWN_SECONDS = 3.0
# With little in the journal, giving way is quick.
JOURNAL_BYTES = 128 << 20


class Visit:
    def __init__(self, born: int) -> None:
        self.born = born
        self.host: transports.Host | None = None
        self.failure: Exception | None = None
        self.opened_at = float("inf")
        self.opened, self.ended = asyncio.Event(), asyncio.Event()
        self.leaving = False
        self._users = 0
        self._cut = False
        self._writes: set[asyncio.Timeout] = set()
        self._stirred = asyncio.Event()

    def enter(self) -> None:
        """The visit lasts until as many calls of `exit`, or until it is told to `leave`."""
        self._users += 1
        self._stirred.set()

    def exit(self) -> None:
        self._users -= 1
        self._stirred.set()

    def leave(self) -> None:
        self.leaving = True
        self._stirred.set()

    @contextlib.asynccontextmanager
    async def writing(self) -> AsyncIterator[transports.Host]:
        """The block is cut if it outlasts the visit."""
        if self._cut or self.host is None:
            raise failures.writer_changing()
        try:
            async with asyncio.timeout(None) as write:
                self._writes.add(write)
                try:
                    yield self.host
                finally:
                    self._writes.remove(write)
        except TimeoutError:
            raise failures.writer_changing() from None

    async def last(self) -> None:
        """Returns when the Drive should be given up, and nothing is written any more."""
        while not self.leaving and await self._stirs(None if self._users else QUIET_SECONDS):
            pass
        self.leaving, deadline = True, time.monotonic() + GRACE_SECONDS
        while self._users and await self._stirs(deadline - time.monotonic()):
            pass
        self._cut = True
        for write in self._writes:
            write.reschedule(0)

    async def _stirs(self, seconds: float | None) -> bool:
        self._stirred.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._stirred.wait()
        return self._stirred.is_set()


class Visits:
    def __init__(
        self, drives: Drives, root: pathlib.Path, holder: str, threads: concurrent.futures.Executor
    ) -> None:
        self.holder = holder
        self._drives, self._root, self._threads = drives, root, threads
        self._visits: dict[Key, Visit] = {}
        self._kept_off: dict[Key, float] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    async def enter(self, key: Key, found: catalog.Description, *, found_at: float) -> Visit | None:
        """None while the Drive is changing hands. `found_at` is when reading `head` began."""
        visit = self._visits.get(key)
        if visit is None:
            if time.monotonic() < self._kept_off.get(key, 0):
                return None
            visit = self._start(key, Visit(found.born), stale=found.holder == self.holder)
        elif visit.born != found.born or (found.holder != self.holder and found_at > visit.opened_at):
            visit.leave()  # it has been fenced
        await visit.opened.wait()
        if visit.failure is not None and not isinstance(visit.failure, errors.DriveInUse):
            raise visit.failure
        if visit.leaving:
            return None
        visit.enter()
        return visit

    def hurry(self, key: Key) -> None:
        if visit := self._visits.get(key):
            visit.leave()

    async def give_way(self, key: Key) -> None:
        """Returns once `head` does not name this agent."""
        self._kept_off[key] = time.monotonic() + GRACE_SECONDS + COOLDOWN_SECONDS
        try:
            if visit := self._visits.get(key):
                visit.leave()
                await visit.ended.wait()
            if visit is None or self._directory(key).exists():
                await self._clear(key)
        finally:
            self._kept_off[key] = time.monotonic() + COOLDOWN_SECONDS

    async def tidy(self) -> None:
        """Clear what an earlier agent left, or a visit that could not reach the store at its end."""
        self._kept_off = {key: until for key, until in self._kept_off.items() if until > time.monotonic()}
        for directory in list(self._root.glob("*/*")):
            if (key := (directory.parent.name, directory.name)) not in self._visits:
                with contextlib.suppress(errors.DriveError):
                    await self._clear(key)

    async def _clear(self, key: Key) -> None:
        """It stands in for a visit meanwhile, so that it cannot dismiss a new one."""
        while other := self._visits.get(key):
            other.leave()
            await other.ended.wait()
        visit = self._visits[key] = Visit(born=0)
        visit.leave()
        try:
            await asyncio.to_thread(self._dismiss, key)
        finally:
            self._end(key, visit)

    def _start(self, key: Key, visit: Visit, *, stale: bool) -> Visit:
        self._visits[key] = visit
        task = asyncio.create_task(self._live(key, visit, stale=stale))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return visit

    async def _live(self, key: Key, visit: Visit, *, stale: bool) -> None:
        try:
            drive = await asyncio.to_thread(self._open, key, visit.born, stale=stale)
            visit.host, visit.opened_at = transports.Host(drive, self._threads), time.monotonic()
            visit.opened.set()
            await visit.last()
            await asyncio.to_thread(self._close, key, drive)
        except Exception as error:
            if visit.host is None:
                visit.failure = error
            else:
                logger.warning("Cannot give Drive %s/%s up yet: %r", *key, error)
        finally:
            self._end(key, visit)

    def _end(self, key: Key, visit: Visit) -> None:
        del self._visits[key]
        visit.leave()
        visit.opened.set()
        visit.ended.set()

    def _directory(self, key: Key) -> pathlib.Path:
        return self._root.joinpath(*key)

    def _open(self, key: Key, born: int, *, stale: bool) -> api.Drive:
        if stale or self._directory(key).exists():
            self._dismiss(key)
        usual = self._drives.options(*key)
        settings = replace(
            usual,
            state_dir=str(self._directory(key)),
            journal_limit=min(usual.journal_limit, JOURNAL_BYTES),
            holder=self.holder,
            born=born,
            durability="Store",
        )
        return opening.open_drive(settings, store=self._drives.store)

    def _close(self, key: Key, drive: api.Drive) -> None:
        try:
            drive.close()
        except errors.DriveError:
            drive.abandon()
            self._dismiss(key)
        else:
            shutil.rmtree(self._directory(key), ignore_errors=True)

    def _dismiss(self, key: Key) -> None:
        # The directory goes last, since it is the reminder that `head` may still name this agent.
        catalog.forget_claims(self._drives.store, *key, holder=self.holder)
        shutil.rmtree(self._directory(key), ignore_errors=True)
