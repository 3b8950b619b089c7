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
from sandgate_agent.node.host.store_service import Drives

# Opening takes several requests to the store, and a client's next read comes at once.
LINGER_SECONDS = 5.0
MAX_IDLE = 4


@dataclasses.dataclass(eq=False)
class _Reader:
    host: asyncio.Future[transports.Host]
    users: int = 0
    idle_until: float = 0.0


class Readers:
    def __init__(self, drives: Drives, threads: concurrent.futures.Executor) -> None:
        self._drives, self._threads = drives, threads
        self._open: dict[tuple[str, str, int, bytes], _Reader] = {}

    @contextlib.asynccontextmanager
    async def at(
        self, namespace: str, name: str, found: catalog.Description
    ) -> AsyncIterator[transports.Host]:
        """At the commit that was found, or a later one."""
        key = namespace, name, found.born, found.root
        if key not in self._open:
            opened = asyncio.wrap_future(self._threads.submit(self._attach, namespace, name, found.born))
            self._open[key] = _Reader(opened)
        reader = self._open[key]
        reader.users += 1
        try:
            yield await asyncio.shield(reader.host)
        finally:
            reader.users -= 1
            reader.idle_until = time.monotonic() + LINGER_SECONDS
            if reader.host.done() and reader.host.exception() and self._open.get(key) is reader:
                del self._open[key]
            self.tidy()

    def tidy(self) -> None:
        idle = [(key, each) for key, each in self._open.items() if not each.users and each.host.done()]
        idle.sort(key=lambda pair: -pair[1].idle_until)
        kept = set[tuple[str, str]]()
        for key, reader in idle:
            if key[:2] not in kept and len(kept) < MAX_IDLE and time.monotonic() < reader.idle_until:
                kept.add(key[:2])
                continue
            del self._open[key]
            if not reader.host.exception():
                self._threads.submit(reader.host.result().drive.close)

    def _attach(self, namespace: str, name: str, born: int) -> transports.Host:
        # It looks at `head` only because that is when it renews its hold, and is never advanced.
        settings = replace(
            self._drives.options(namespace, name), writable=False, born=born, poll_interval=holds.RENEWAL
        )
        drive = opening.open_drive(settings, on_commit=lambda: None, store=self._drives.store)
        return transports.Host(drive, self._threads)
