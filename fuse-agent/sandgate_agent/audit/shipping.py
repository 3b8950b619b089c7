"""Shipping the node's spools to the store, and saying how far that has come.

Sealing never waits for shipping, so while the store is down the size limit still holds and denials are still
logged. Each has its own threads, so that neither can use up the agent's.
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
from sandgate_agent.store import errors, stores
from sandgate_agent.system import disk

logger = logging.getLogger(__name__)

PERIOD_SECONDS = 2.0
# The pause between two seals. It limits how many objects a Sandbox makes, however often readers ask.
_SEAL_PAUSE_SECONDS = 0.25
_SETTLE_SECONDS = 2.0
_MAX_CACHED_MARKERS = 4096


class _Pipeline:
    """A spool, with the two tasks that seal and ship it."""

    def __init__(self, records: spool.Spool) -> None:
        self.spool, self.denials = records, denial_log.DenialLog(records.source)
        self.due, self.sealed = asyncio.Event(), asyncio.Event()
        self.faults: dict[str, str] = {}
        self.tasks: list[asyncio.Task[None]] = []
        self.is_sealing = False


class Shipper:
    """Finds every spool in the node's audit directory, and keeps emptying it into the store."""

    def __init__(
        self,
        root: pathlib.Path,
        store: Callable[[], stores.Store],
        *,
        limit: int,
        retention: int,
        on_denials: Callable[[audit.Source, int], None],
    ) -> None:
        self._root, self._store, self._limit, self._retention = root, store, limit, retention
        self._on_denials = on_denials
        self._pipelines: dict[audit.Source, _Pipeline] = {}
        self._hours_with_marker: set[segments.Hour] = set()
        self._started = spool.now()
        self._latest_shipped: dict[str, int] = {}
        self._latest_lock = threading.Lock()
        self._progress = asyncio.Condition()
        self._sealers = concurrent.futures.ThreadPoolExecutor(2, "audit-seal")
        self._senders = concurrent.futures.ThreadPoolExecutor(8, "audit-ship")

    @property
    def backlog_bytes(self) -> int:
        return sum(pipeline.spool.waiting_bytes for pipeline in list(self._pipelines.values()))

    async def run(self) -> None:
        """Seal and ship periodically. On an idle node, each round only lists one empty directory."""
        limit_written = False
        try:
            while True:
                try:
                    for pipeline in self._refresh_pipelines():
                        pipeline.due.set()
                    if not limit_written:
                        limit = b"%d" % spool.open_limit(self._limit)
                        disk.write_file(str(self._root / appending.LIMIT_FILE), limit, durable=False)
                        limit_written = True
                except OSError as error:
                    logger.error("Cannot use the directory of audit records: %s", error)
                await asyncio.sleep(PERIOD_SECONDS)
        finally:
            for pipeline in self._pipelines.values():
                for task in pipeline.tasks:
                    task.cancel()

    async def settle(self, scope: audit.Scope) -> audit.Settled:
        """Ship now, so that a reader sees what has just happened."""
        asked = spool.now()
        pipelines = [
            pipeline for pipeline in self._refresh_pipelines() if scope.covers(pipeline.spool.source)
        ]
        for pipeline in pipelines:
            pipeline.due.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_SETTLE_SECONDS), self._progress:
                await self._progress.wait_for(
                    lambda: all(
                        pipeline.faults or pipeline.spool.shipped_through >= asked for pipeline in pipelines
                    )
                )
        return audit.Settled(
            now=asked,
            through=min([asked, *(pipeline.spool.shipped_through for pipeline in pipelines)]),
            latest=max(self._started, self._latest_shipped.get(scope.namespace, 0)),
            fault=next((fault for pipeline in pipelines for fault in pipeline.faults.values()), None),
        )

    def _refresh_pipelines(self) -> list[_Pipeline]:
        """Start a pipeline for each new spool, stop those whose spool has gone, and return the rest."""
        # Only an idle pipeline may be stopped: a busy one could make its directory just after the listing.
        idle = [
            source
            for source, pipeline in self._pipelines.items()
            if not pipeline.is_sealing and not pipeline.due.is_set()
        ]
        found = spool.sources(self._root)
        for source in idle:
            if source not in found:
                for task in self._pipelines.pop(source).tasks:
                    task.cancel()
        for source in found - self._pipelines.keys():
            pipeline = self._pipelines[source] = _Pipeline(spool.Spool(self._root, source, limit=self._limit))
            pipeline.tasks = [
                asyncio.create_task(work(pipeline)) for work in (self._seal_loop, self._ship_loop)
            ]
        return list(self._pipelines.values())

    async def _seal_loop(self, pipeline: _Pipeline) -> None:
        while True:
            await pipeline.due.wait()
            pipeline.due.clear()
            pipeline.is_sealing = True
            await self._attempt(
                pipeline, "seal", self._sealers, lambda: pipeline.spool.seal(pipeline.denials.add)
            )
            pipeline.sealed.set()
            with contextlib.suppress(OSError):
                if count := await asyncio.get_running_loop().run_in_executor(
                    self._sealers, pipeline.denials.flush
                ):
                    self._on_denials(pipeline.spool.source, count)
            pipeline.is_sealing = False
            await asyncio.sleep(_SEAL_PAUSE_SECONDS)

    async def _ship_loop(self, pipeline: _Pipeline) -> None:
        while True:
            await pipeline.sealed.wait()
            pipeline.sealed.clear()
            while pipeline.spool.waiting_bytes:
                if not await self._attempt(
                    pipeline, "ship", self._senders, lambda: pipeline.spool.ship(self._send)
                ):
                    await asyncio.sleep(PERIOD_SECONDS)
            if pipeline.spool.has_overflow:
                pipeline.due.set()

    async def _attempt(
        self, pipeline: _Pipeline, step: str, threads: concurrent.futures.Executor, work: Callable[[], None]
    ) -> bool:
        try:
            await asyncio.get_running_loop().run_in_executor(threads, work)
        except Exception as error:
            if step not in pipeline.faults:
                source, expected = pipeline.spool.source, isinstance(error, OSError | errors.DriveError)
                sandbox = f"{source.namespace}/{source.sandbox}"
                logger.warning(
                    "Cannot %s the audit records of %s: %s", step, sandbox, error, exc_info=not expected
                )
            pipeline.faults[step] = str(error) or repr(error)
        else:
            pipeline.faults.pop(step, None)
        async with self._progress:
            self._progress.notify_all()
        return step not in pipeline.faults

    def _send(self, source: audit.Source, segment: segments.Packed) -> None:
        if segment.last < spool.now() - self._retention:
            return
        store, hour = self._store(), segments.Hour(segment.first - segment.first % segments.HOUR, source)
        # A merger may have closed an old hour, and a fresh marker opens it again.
        if hour not in self._hours_with_marker or hour.is_old(spool.now()):
            store.put(hour.key, segments.MARKER)
            if len(self._hours_with_marker) >= _MAX_CACHED_MARKERS:
                self._hours_with_marker.clear()
            self._hours_with_marker.add(hour)
        store.put(segment.key, segment.data)
        with self._latest_lock:
            self._latest_shipped[source.namespace] = max(
                self._latest_shipped.get(source.namespace, 0), segment.last
            )
