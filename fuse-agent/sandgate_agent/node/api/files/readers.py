"""Drives that are open for the file API's reads. Each stays at one commit, so a read sees one version."""

import asyncio
import concurrent.futures
import contextlib
import dataclasses
import time
from collections.abc import AsyncIterator

from msgspec.structs import replace

from sandgate_agent.drive import opening
from sandgate_agent.drive.history import catalog, holds
from sandgate_agent.node.api.files import transports
from sandgate_agent.node.host.store_service import StoreService

# How long an idle reader stays open. Opening one takes several requests to the store, and a client's next
# read usually follows at once.
IDLE_SECONDS = 5.0
MAX_IDLE = 4


@dataclasses.dataclass(eq=False)
class _Reader:
    """A Drive that is open at one commit, and how many requests are using it."""

    opened: asyncio.Future[transports.LocalDrive]
    users: int = 0
    idle_until: float = 0.0


class Readers:
    """Shares open readers between requests, and closes them when they have been idle for a while."""

    def __init__(self, store_service: StoreService, threads: concurrent.futures.Executor) -> None:
        self._store_service, self._threads = store_service, threads
        self._open: dict[tuple[str, str, int, bytes], _Reader] = {}

    @contextlib.asynccontextmanager
    async def at(
        self, namespace: str, name: str, found: catalog.Description
    ) -> AsyncIterator[transports.LocalDrive]:
        """A reader at the commit that was found, or at a later one."""
        key = namespace, name, found.born, found.root
        if key not in self._open:
            opened = asyncio.wrap_future(self._threads.submit(self._open_reader, namespace, name, found.born))
            self._open[key] = _Reader(opened)
        reader = self._open[key]
        reader.users += 1
        try:
            yield await asyncio.shield(reader.opened)
        finally:
            reader.users -= 1
            reader.idle_until = time.monotonic() + IDLE_SECONDS
            if reader.opened.done() and reader.opened.exception() and self._open.get(key) is reader:
                del self._open[key]
            self.clean_up()

    def clean_up(self) -> None:
        """Close idle readers, except the most recently used one of each of a few Drives."""
        idle = [(key, each) for key, each in self._open.items() if not each.users and each.opened.done()]
        idle.sort(key=lambda pair: -pair[1].idle_until)
        kept = set[tuple[str, str]]()
        for key, reader in idle:
            if key[:2] not in kept and len(kept) < MAX_IDLE and time.monotonic() < reader.idle_until:
                kept.add(key[:2])
                continue
            del self._open[key]
            if not reader.opened.exception():
                self._threads.submit(reader.opened.result().drive.close)

    def _open_reader(self, namespace: str, name: str, born: int) -> transports.LocalDrive:
        # The reader never advances. It polls `head` only because each poll renews its hold on its commit.
        settings = replace(
            self._store_service.options(namespace, name),
            writable=False,
            born=born,
            poll_interval=holds.RENEWAL,
        )
        drive = opening.open_drive(settings, on_commit=lambda: None, store=self._store_service.store)
        return transports.LocalDrive(drive, self._threads)
