"""The agent's end of the file API.

The operator first asks to *reach* a Drive, and gets either a ticket or the name of the writer to ask instead.
It then sends one request under that ticket.
"""

import asyncio
import concurrent.futures
import contextlib
import dataclasses
import os
import secrets
import time
from collections.abc import AsyncIterator

import msgspec
from aiohttp import web

from sandgate import files, storage
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import catalog
from sandgate_agent.drive.transfer import cache
from sandgate_agent.fileapi import failures, paths, steps
from sandgate_agent.fileapi.http import operations, watch
from sandgate_agent.fileapi.http.exchange import Exchange, json_response
from sandgate_agent.fileapi.http.query import Query
from sandgate_agent.node.api.files import api_writer, readers, records, transports
from sandgate_agent.node.pods.mounts import WritableMount
from sandgate_agent.node.pods.registry import PodRegistry
from sandgate_agent.protocol import messages
from sandgate_agent.system import heap
from sandgate_agent.vfs import grants

# The file API has its own threads, so that transfers which wait for the store cannot hold up a pod.
_THREADS = 48
_CLEANUP_SECONDS = 1


@dataclasses.dataclass(frozen=True)
class _Ticket:
    """One admitted request, and the way by which it will reach its Drive."""

    reach: files.Reach
    found: catalog.Description
    # If there is no writer, the request reads the commit that was found.
    writer: WritableMount | api_writer.ApiWriter | None

    @property
    def caller(self) -> steps.Caller:
        return steps.Caller(self.reach.user, paths.parse(os.fsencode(self.reach.grant.path), "the grant"))

    def release(self) -> None:
        if isinstance(self.writer, api_writer.ApiWriter):
            self.writer.release()


class FileService:
    """Serves the file API through a pod's worker, an API writer or a reader, whichever applies."""

    def __init__(self, registry: PodRegistry, *, node_name: str | None = None) -> None:
        heap.share()
        self._registry, self._node, self._store_service = registry, registry.node, registry.node.store_service
        self._threads = threads = concurrent.futures.ThreadPoolExecutor(_THREADS, "files")
        holder = files.api_writer(node_name or os.environ["NODE_NAME"])
        self._api_writers = api_writer.ApiWriters(
            self._store_service, self._node.layout.api_writers, holder, threads
        )
        self._readers = readers.Readers(self._store_service, threads)
        self._tickets: dict[str, _Ticket] = {}

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/v1/reach", self._reach),
            web.route("*", "/v1/files/{ticket}/{operation}", self._serve),
            web.delete("/v1/visits/{namespace}/{name}", self._yield_drive),
        ]

    async def run(self) -> None:
        while True:
            self._readers.clean_up()
            heap.trim()
            await self._api_writers.clean_up()
            await asyncio.sleep(_CLEANUP_SECONDS)

    @contextlib.asynccontextmanager
    async def writer(
        self, name: str
    ) -> AsyncIterator[tuple[files.Reach, WritableMount | transports.LocalDrive]]:
        """Use up a ticket that was given for writing."""
        ticket = self._redeem(name)
        try:
            if ticket.writer is None or not ticket.reach.writing:
                raise files.Failure(403, "Forbidden", "this request was admitted only to read")
            if isinstance(ticket.writer, WritableMount):
                yield ticket.reach, ticket.writer
            else:
                async with ticket.writer.writing() as local:
                    local.drive.configure(quota=ticket.reach.quota, durability="Store")
                    yield ticket.reach, local
        finally:
            ticket.release()

    async def _reach(self, request: web.Request) -> web.StreamResponse:
        reach = msgspec.json.decode(await request.read(), type=files.Reach)
        try:
            return json_response(await self._resolve(reach))
        except Exception as error:
            return Exchange(request).fail(failures.from_error(error))

    async def _resolve(self, reach: files.Reach) -> files.Reached:
        """A ticket, another writer's name, or an empty answer, which means "ask again"."""
        key, found_at = (reach.namespace, reach.name), time.monotonic()
        found = await asyncio.wrap_future(
            self._threads.submit(catalog.describe, self._store_service.store, *key)
        )
        if found is None or found.metadata.uid != reach.uid:
            raise failures.not_found(f"the store has no data of this Drive {reach.name}; see its conditions")
        allowed = reach.labels is None or grants.permits(found.metadata, reach.labels, reach.grant)
        if not allowed or (reach.writing and not reach.grant.writable):
            raise grants.refusal(reach.name)
        if basis := reach.basis:
            source = head.locate(self._store_service.store, reach.namespace, basis.name)
            grants.require_basis(
                basis, (await asyncio.wrap_future(self._threads.submit(source.read_live_drive))).metadata
            )

        holder = found.holder
        if holder and (pod := self._registry.pods.get(files.holding_pod(holder) or "")):
            mount = pod.writable_mount(*key)
            return self._issue(_Ticket(reach, found, mount)) if mount else files.Reached()
        if holder and holder != self._api_writers.holder and (reach.writing or storage.is_sandbox(holder)):
            return files.Reached(holder=holder)
        if any(pod.is_attaching(*key) for pod in self._registry.pods.values()):
            self._api_writers.request_stop(key)
            return files.Reached()
        if not reach.writing:
            return self._issue(_Ticket(reach, found, None))
        writer = await self._api_writers.acquire(key, found, found_at=found_at)
        return self._issue(_Ticket(reach, found, writer)) if writer else files.Reached()

    def _issue(self, ticket: _Ticket) -> files.Reached:
        name = secrets.token_hex(16)
        self._tickets[name] = ticket
        asyncio.get_running_loop().call_later(files.TICKET_SECONDS, self._expire, name)
        return files.Reached(ticket=name)

    def _expire(self, name: str) -> None:
        if ticket := self._tickets.pop(name, None):
            ticket.release()

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        exchange, ticket = Exchange(request), None
        try:
            ticket = self._redeem(request.match_info["ticket"])
            return await self._perform(exchange, ticket)
        except ConnectionError:
            return exchange.fail(failures.unavailable("the connection was lost"))
        except Exception as error:
            return exchange.fail(failures.from_error(error))
        finally:
            if ticket:
                ticket.release()

    def _redeem(self, name: str) -> _Ticket:
        if ticket := self._tickets.pop(name, None):
            return ticket
        raise failures.unavailable("the request took too long to reach the Drive's node")

    async def _perform(self, exchange: Exchange, ticket: _Ticket) -> web.StreamResponse:
        request, reach = exchange.request, ticket.reach
        route, raw = (request.method, request.match_info["operation"]), request.rel_url.raw_query_string
        if request.method != "GET" and not reach.writing:
            raise files.Failure(403, "Forbidden", "this request was admitted only to read")
        recorded = records.Records(self._node.layout.audit, reach, ticket.caller.scope)
        if route == ("GET", "watch"):
            recorded.of_call(*route, query := Query(raw, request.headers, watch.PARAMETERS))
            location = head.locate(self._store_service.store, reach.namespace, reach.name)
            disk_cache = cache.DiskCache(str(self._node.layout.cache), self._node.settings.cache_limit)
            watching = watch.Watch(
                location, ticket.found.born, ticket.caller.scope, disk_cache, self._threads
            )
            return await watching.serve(exchange, query)
        if route not in operations.BY_ROUTE:
            raise failures.not_found(f"there is no operation {' '.join(route)!r}")
        operation = operations.BY_ROUTE[route]
        query = Query(raw, request.headers, operation.parameters)
        recorded.of_call(*route, query)
        async with self._transport(ticket) as transport:
            return await operation.perform(
                exchange, query, recorded.of_archive(transport) if route[1] == "tar" else transport
            )

    @contextlib.asynccontextmanager
    async def _transport(self, ticket: _Ticket) -> AsyncIterator[steps.Transport]:
        reach, writer, caller = ticket.reach, ticket.writer, ticket.caller
        if isinstance(writer, WritableMount):
            async with transports.to_worker(
                writer.file_api_socket, messages.FileApiCall(writer.directory, caller)
            ) as transport:
                yield transport
        elif writer is not None:
            async with writer.writing() as local, local.transport(caller) as transport:
                local.drive.configure(quota=reach.quota, durability="Store")
                yield transport
        else:
            reader = self._readers.at(reach.namespace, reach.name, ticket.found)
            async with reader as local, local.transport(caller) as transport:
                yield transport

    async def _yield_drive(self, request: web.Request) -> web.Response:
        key = request.match_info["namespace"], request.match_info["name"]
        for name in key:
            head.check_name(name)
        await self._api_writers.yield_drive(key)
        return web.Response()
