"""The agent's audit routes. It ships this node's records, and reads any node's for the operator."""

import asyncio
import collections
import concurrent.futures
import pathlib
import time
from collections.abc import Callable

import msgspec
from aiohttp import web

from sandgate import assignment, audit
from sandgate_agent.audit import expiry, merging, reading, shipping, spool
from sandgate_agent.audit.record import recorder
from sandgate_agent.audit.record.spec import AuditSpec
from sandgate_agent.store import stores

_STORE_SECONDS = 10
_EXPIRY_SECONDS = 30


class AuditService:
    """Runs the node's shipper, and answers the operator's requests about audit records."""

    def __init__(
        self,
        settings: assignment.AgentSettings,
        *,
        spools: pathlib.Path,
        directory_store: pathlib.Path,
        get_store: Callable[[], stores.Store],
        on_denials: Callable[[str, int], None],
    ) -> None:
        """`on_denials` is called with a Sandbox's UID and a number of new denials."""
        # By namespace, since this agent started.
        self.denials: collections.Counter[str] = collections.Counter()
        self._directory_store, self._get_store, self._on_denials = directory_store, get_store, on_denials
        self._spools = spools
        self._retention = settings.audit_seconds * audit.SECOND
        self._shipper = shipping.Shipper(
            spools,
            self._store,
            limit=settings.audit_limit,
            retention=self._retention,
            on_denials=self._count_denials,
        )
        self._opened: stores.Store | None = None
        # There are few of these threads, because each holds a page in memory.
        self._readers = concurrent.futures.ThreadPoolExecutor(4, "audit-read")

    @property
    def backlog_bytes(self) -> int:
        """The size of the sealed records on this node that are not in the store yet."""
        return self._shipper.backlog_bytes

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/v1/audit/append", self._append),
            web.post("/v1/audit/settle", self._settle),
            web.post("/v1/audit/read", self._read),
            web.post("/v1/audit/owners", self._owners),
            web.post("/v1/audit/expire", self._expire),
        ]

    async def run(self) -> None:
        await self._shipper.run()

    async def _append(self, request: web.Request) -> web.Response:
        for each in msgspec.json.decode(await request.read(), type=list[audit.Entry]):
            source, why = each.source, each.refusal
            spec = AuditSpec(
                file=str(spool.file_of(self._spools, source)),
                namespace=source.namespace,
                sandbox=source.shown_name,
            )
            recorder.append(
                spec,
                operation=each.operation,
                allowed=not why,
                user=each.user,
                rule=why,
                details=each.details,
            )
        return web.Response()

    async def _settle(self, request: web.Request) -> web.Response:
        scope = msgspec.msgpack.decode(await request.read(), type=audit.Scope)
        return web.Response(body=msgspec.msgpack.encode(await self._shipper.settle(scope)))

    async def _read(self, request: web.Request) -> web.Response:
        read = msgspec.msgpack.decode(await request.read(), type=audit.Read)
        return await self._answer(request, lambda: reading.page(self._store(), read, oldest=self._oldest()))

    async def _owners(self, request: web.Request) -> web.Response:
        scope = msgspec.msgpack.decode(await request.read(), type=audit.Scope)
        return await self._answer(
            request, lambda: reading.owners(self._store(), scope, oldest=self._oldest(), now=spool.now())
        )

    async def _expire(self, request: web.Request) -> web.Response:
        # An operator of the first release sends None.
        asked = msgspec.msgpack.decode(await request.read(), type=audit.Expire | None)

        def work() -> bool:
            deadline = time.monotonic() + _EXPIRY_SECONDS
            finished = expiry.run(self._store(), oldest=self._oldest(), seconds=_EXPIRY_SECONDS)
            if finished and asked and asked.merge:
                left = deadline - time.monotonic()
                finished = merging.run(self._store(), oldest=self._oldest(), now=spool.now(), seconds=left)
            expiry.prune(self._directory_store)
            return finished

        return await self._answer(request, work)

    async def _answer(self, request: web.Request, work: Callable[[], object]) -> web.Response:
        def unless_abandoned() -> object:
            # Requests pile up while the store is down, so skip those whose caller has hung up.
            return work() if request.transport is not None else None

        answer = await asyncio.get_running_loop().run_in_executor(self._readers, unless_abandoned)
        return web.Response(body=msgspec.msgpack.encode(answer))

    def _oldest(self) -> int:
        return max(0, spool.now() - self._retention)

    def _store(self) -> stores.Store:
        if self._opened is None:
            self._opened = stores.DeadlineStore(self._get_store(), _STORE_SECONDS)
        return self._opened

    def _count_denials(self, source: audit.Source, denials: int) -> None:
        self.denials[source.namespace] += denials
        self._on_denials(source.uid, denials)
