"""The agent's end of the file API: finding the way to a Drive, and serving one request under a ticket."""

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
from sandgate_agent.node.api.files import api_writer, readers, transports
from sandgate_agent.node.pods.mounts import Writer
from sandgate_agent.node.pods.registry import Roster
from sandgate_agent.protocol import messages
from sandgate_agent.system import heap
from sandgate_agent.vfs import grants

# Apart from the agent's own, so that transfers which wait for the store cannot hold up a pod.
_THREADS = 48
_TIDY_SECONDS = 1


@dataclasses.dataclass(frozen=True)
class _Ticket:
    reach: files.Reach
    found: catalog.Description
    # With none, the request reads the commit that was found.
    writer: Writer | api_writer.Visit | None

    @property
    def caller(self) -> steps.Caller:
        return steps.Caller(self.reach.user, paths.parse(os.fsencode(self.reach.grant.path), "the grant"))

    def end(self) -> None:
        if isinstance(self.writer, api_writer.Visit):
            self.writer.exit()


class FileService:
    def __init__(self, roster: Roster, *, node_name: str | None = None) -> None:
        heap.share()
        self._roster, self._node, self._drives = roster, roster.node, roster.node.drives
        self._threads = threads = concurrent.futures.ThreadPoolExecutor(_THREADS, "files")
        holder = files.visitor(node_name or os.environ["NODE_NAME"])
        self._visits = api_writer.Visits(self._drives, self._node.layout.root / "visits", holder, threads)
        self._readers = readers.Readers(self._drives, threads)
        self._tickets: dict[str, _Ticket] = {}

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/v1/reach", self._reach),
            web.route("*", "/v1/files/{ticket}/{operation}", self._serve),
            web.delete("/v1/visits/{namespace}/{name}", self._give_way),
        ]

    async def run(self) -> None:
        while True:
            self._readers.tidy()
            heap.trim()
            await self._visits.tidy()
            await asyncio.sleep(_TIDY_SECONDS)

    async def _reach(self, request: web.Request) -> web.StreamResponse:
        reach = msgspec.json.decode(await request.read(), type=files.Reach)
        try:
            return json_response(await self._find_way(reach))
        except Exception as error:
            return Exchange(request).fail(failures.from_error(error))

    async def _find_way(self, reach: files.Reach) -> files.Reached:
        key, found_at = (reach.namespace, reach.name), time.monotonic()
        found = await asyncio.wrap_future(self._threads.submit(catalog.describe, self._drives.store, *key))
        if found is None or found.metadata.uid != reach.uid:
            raise failures.not_found(f"the store has no data of this Drive {reach.name}; see its conditions")
        allowed = reach.labels is None or grants.permits(found.metadata, reach.labels, reach.grant)
        if not allowed or (reach.writing and not reach.grant.writable):
            message = f"the permissions stored with Drive {reach.name} do not allow this; ask its owner"
            raise files.Failure(403, "Forbidden", message)

        holder = found.holder
        if holder and (pod := self._roster.pods.get(files.holding_pod(holder) or "")):
            writer = pod.writer_of(*key)
            return self._issue(_Ticket(reach, found, writer)) if writer else files.Reached()
        if holder and holder != self._visits.holder and (reach.writing or storage.is_sandbox(holder)):
            return files.Reached(holder=holder)
        if any(pod.is_attaching(*key) for pod in self._roster.pods.values()):
            self._visits.hurry(key)
            return files.Reached()
        if not reach.writing:
            return self._issue(_Ticket(reach, found, None))
        visit = await self._visits.enter(key, found, found_at=found_at)
        return self._issue(_Ticket(reach, found, visit)) if visit else files.Reached()

    def _issue(self, ticket: _Ticket) -> files.Reached:
        name = secrets.token_hex(16)
        self._tickets[name] = ticket
        asyncio.get_running_loop().call_later(files.TICKET_SECONDS, self._expire, name)
        return files.Reached(ticket=name)

    def _expire(self, name: str) -> None:
        if ticket := self._tickets.pop(name, None):
            ticket.end()

    async def _serve(self, request: web.Request) -> web.StreamResponse:
        exchange, ticket = Exchange(request), self._tickets.pop(request.match_info["ticket"], None)
        if ticket is None:
            return exchange.fail(failures.unavailable("the request took too long to reach the Drive's node"))
        try:
            return await self._perform(exchange, ticket)
        except ConnectionError:
            return exchange.fail(failures.unavailable("the connection was lost"))
        except Exception as error:
            return exchange.fail(failures.from_error(error))
        finally:
            ticket.end()

    async def _perform(self, exchange: Exchange, ticket: _Ticket) -> web.StreamResponse:
        request, reach = exchange.request, ticket.reach
        asked, raw = (request.method, request.match_info["operation"]), request.rel_url.raw_query_string
        if request.method != "GET" and not reach.writing:
            raise files.Failure(403, "Forbidden", "this request was admitted only to read")
        if asked == ("GET", "watch"):
            place = head.locate(self._drives.store, reach.namespace, reach.name)
            kept = cache.DiskCache(str(self._node.layout.cache), self._node.settings.cache_limit)
            watching = watch.Watch(place, ticket.found.born, ticket.caller.scope, kept, self._threads)
            return await watching.serve(exchange, Query(raw, request.headers, watch.PARAMETERS))
        if asked not in operations.BY_ROUTE:
            raise failures.not_found(f"there is no operation {' '.join(asked)!r}")
        operation = operations.BY_ROUTE[asked]
        query = Query(raw, request.headers, operation.parameters)
        async with self._line(ticket) as line:
            return await operation.perform(exchange, query, line)

    @contextlib.asynccontextmanager
    async def _line(self, ticket: _Ticket) -> AsyncIterator[steps.Transport]:
        reach, writer, caller = ticket.reach, ticket.writer, ticket.caller
        if isinstance(writer, Writer):
            async with transports.to_worker(
                writer.port, messages.FileApiCall(writer.directory, caller)
            ) as line:
                yield line
        elif writer is not None:
            async with writer.writing() as host, host.line(caller) as line:
                host.drive.configure(quota=reach.quota, durability="Store")
                yield line
        else:
            reader = self._readers.at(reach.namespace, reach.name, ticket.found)
            async with reader as host, host.line(caller) as line:
                yield line

    async def _give_way(self, request: web.Request) -> web.Response:
        key = request.match_info["namespace"], request.match_info["name"]
        for name in key:
            head.check_name(name)
        await self._visits.give_way(key)
        return web.Response()
