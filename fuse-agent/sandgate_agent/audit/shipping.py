"""Emptying the node's spools into the store, and saying how far that has come.

Sealing never waits for shipping, so the limit holds and denials are logged while the store is down.
Each has threads of its own, so neither can use up the agent's.
"""

import asyncio
import concurrent.futures
import contextlib
import logging
import pathlib
import threading
from collections.abc import Callable

from sandgate import audit
from sandgate_agent.audit import denial_log, segments, spool
from sandgate_agent.audit.record import appending
from sandgate_agent.drive.base import errors
from sandgate_agent.store import stores
from sandgate_agent.system import disk

logger = logging.getLogger(__name__)

PERIOD_SECONDS = 2.0
# However many readers ask, a Sandbox makes no more objects than this allows.
_REST_SECONDS = 0.25
_SETTLE_SECONDS = 2.0
_REMEMBERED_MARKERS = 4096


class _Lane:
    def __init__(self, held: spool.Spool) -> None:
        self.spool, self.denials = held, denial_log.Denials(held.source)
        self.due, self.sealed = asyncio.Event(), asyncio.Event()
        self.faults: dict[str, str] = {}
        self.tasks: list[asyncio.Task[None]] = []
        self.is_sealing = False


class Shipper:
    def __init__(
        self,
        root: pathlib.Path,
        store: Callable[[], stores.Store],
        *,
        limit: int,
        keep: int,
        on_denials: Callable[[audit.Source, int], None],
    ) -> None:
        self._root, self._store, self._limit, self._keep = root, store, limit, keep
        self._on_denials = on_denials
        self._lanes: dict[audit.Source, _Lane] = {}
        self._marked: set[segments.Hour] = set()
        self._started = spool.now()
        self._latest: dict[str, int] = {}
        self._noting = threading.Lock()
        self._progress = asyncio.Condition()
        self._sealers = concurrent.futures.ThreadPoolExecutor(2, "audit-seal")
        self._senders = concurrent.futures.ThreadPoolExecutor(8, "audit-ship")

    @property
    def backlog_bytes(self) -> int:
        return sum(lane.spool.waiting_bytes for lane in list(self._lanes.values()))

    async def run(self) -> None:
        """With nothing to ship, all that this does is to list one empty directory."""
        limited = False
        try:
            while True:
                try:
                    for lane in self._survey():
                        lane.due.set()
                    if not limited:
                        limit = b"%d" % spool.open_limit(self._limit)
                        disk.write_file(str(self._root / appending.LIMIT_FILE), limit, durable=False)
                        limited = True
                except OSError as error:
                    logger.error("Cannot use the directory of audit records: %s", error)
                await asyncio.sleep(PERIOD_SECONDS)
        finally:
            for lane in self._lanes.values():
                for task in lane.tasks:
                    task.cancel()

    async def settle(self, scope: audit.Scope) -> audit.Settled:
        """Ship now, so that a reader sees what has just happened."""
        asked = spool.now()
        lanes = [lane for lane in self._survey() if scope.covers(lane.spool.source)]
        for lane in lanes:
            lane.due.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_SETTLE_SECONDS), self._progress:
                await self._progress.wait_for(
                    lambda: all(lane.faults or lane.spool.through >= asked for lane in lanes)
                )
        return audit.Settled(
            now=asked,
            through=min([asked, *(lane.spool.through for lane in lanes)]),
            latest=max(self._started, self._latest.get(scope.namespace, 0)),
            fault=next((fault for lane in lanes for fault in lane.faults.values()), None),
        )

    def _survey(self) -> list[_Lane]:
        # One that is busy could make its directory between the listing and the decision.
        resting = [
            source for source, lane in self._lanes.items() if not lane.is_sealing and not lane.due.is_set()
        ]
        found = spool.sources(self._root)
        for source in resting:
            if source not in found:
                for task in self._lanes.pop(source).tasks:
                    task.cancel()
        for source in found - self._lanes.keys():
            lane = self._lanes[source] = _Lane(spool.Spool(self._root, source, limit=self._limit))
            lane.tasks = [
                asyncio.create_task(work(lane)) for work in (self._keep_sealing, self._keep_shipping)
            ]
        return list(self._lanes.values())

    async def _keep_sealing(self, lane: _Lane) -> None:
        while True:
            await lane.due.wait()
            lane.due.clear()
            lane.is_sealing = True
            await self._attempt(lane, "seal", self._sealers, lambda: lane.spool.seal(lane.denials.notice))
            lane.sealed.set()
            with contextlib.suppress(OSError):
                if count := await asyncio.get_running_loop().run_in_executor(
                    self._sealers, lane.denials.flush
                ):
                    self._on_denials(lane.spool.source, count)
            lane.is_sealing = False
            await asyncio.sleep(_REST_SECONDS)

    async def _keep_shipping(self, lane: _Lane) -> None:
        while True:
            await lane.sealed.wait()
            lane.sealed.clear()
            while lane.spool.waiting_bytes:
                if not await self._attempt(lane, "ship", self._senders, lambda: lane.spool.ship(self._send)):
                    await asyncio.sleep(PERIOD_SECONDS)
            if lane.spool.has_tally:
                lane.due.set()

    async def _attempt(
        self, lane: _Lane, step: str, threads: concurrent.futures.Executor, work: Callable[[], None]
    ) -> bool:
        try:
            await asyncio.get_running_loop().run_in_executor(threads, work)
        except Exception as error:
            if step not in lane.faults:
                source, expected = lane.spool.source, isinstance(error, OSError | errors.DriveError)
                whose = f"{source.namespace}/{source.sandbox}"
                logger.warning(
                    "Cannot %s the audit records of %s: %s", step, whose, error, exc_info=not expected
                )
            lane.faults[step] = str(error) or repr(error)
        else:
            lane.faults.pop(step, None)
        async with self._progress:
            self._progress.notify_all()
        return step not in lane.faults

    def _send(self, source: audit.Source, segment: segments.Packed) -> None:
        if segment.last < spool.now() - self._keep:
            return
        store, hour = self._store(), segments.Hour(segment.first - segment.first % segments.HOUR, source)
        if hour not in self._marked:
            store.put(hour.key, segments.MARKER)
            if len(self._marked) >= _REMEMBERED_MARKERS:
                self._marked.clear()
            self._marked.add(hour)
        store.put(segment.key, segment.data)
        with self._noting:
            self._latest[source.namespace] = max(self._latest.get(source.namespace, 0), segment.last)
