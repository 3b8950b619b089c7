"""The routes for diffs, marks, undos and merges. The operator has judged the caller, and says who it is."""

import asyncio
import concurrent.futures
import contextlib
import heapq
import logging
import uuid
import weakref
from collections.abc import Awaitable, Callable, Iterator

import msgspec
from aiohttp import web
from msgspec.structs import replace

from sandgate import change_orders, changes, entry, files
from sandgate_agent.changes import jobs, merging, reviewing
from sandgate_agent.drive.format import head
from sandgate_agent.drive.history import ancestry
from sandgate_agent.drive.transfer import blobs
from sandgate_agent.fileapi import failures
from sandgate_agent.fileapi.http.exchange import Exchange, json_response
from sandgate_agent.node.api import entering
from sandgate_agent.node.api.changes import diffs, marking, records, sides, undoing, writers
from sandgate_agent.node.api.files.service import FileService
from sandgate_agent.node.pods.mounts import WritableMount
from sandgate_agent.node.pods.pod import Pod
from sandgate_agent.node.pods.registry import PodRegistry
from sandgate_agent.node.workers.worker_process import WorkerGone

logger = logging.getLogger(__name__)

_POD = "/v1/pods/{uid:[0-9a-f-]+}"
# There are few, because each holds a comparison in memory.
_THREADS = 4
_RETRY_SECONDS = 1

Handler = Callable[[Exchange], Awaitable[web.StreamResponse]]


class ChangeService:
    def __init__(self, registry: PodRegistry, file_service: FileService) -> None:
        self._registry, self._node, self._files = registry, registry.node, file_service
        self._threads = concurrent.futures.ThreadPoolExecutor(_THREADS, "changes")
        self._undoing: weakref.WeakValueDictionary[str, asyncio.Lock] = weakref.WeakValueDictionary()

    def routes(self) -> list[web.RouteDef]:
        def route(method: str, path: str, handler: Handler) -> web.RouteDef:
            async def serve(request: web.Request) -> web.StreamResponse:
                exchange = Exchange(request)
                try:
                    return await handler(exchange)
                except Exception as error:
                    return exchange.fail(_as_failure(error))

            return web.route(method, path, serve)

        return [
            route("GET", f"{_POD}/changes", self._sandbox_diff),
            route("GET", f"{_POD}/marks", self._list_marks),
            route("POST", f"{_POD}/marks", self._mark),
            route("POST", f"{_POD}/undo", self._undo),
            route("POST", "/v1/diff", self._drive_diff),
            route("POST", "/v1/merge/{ticket}", self._merge),
        ]

    async def run(self) -> None:
        """Finish each undo of several Drives that was cut short."""
        while True:
            await asyncio.sleep(_RETRY_SECONDS)
            for pod in list(self._registry.pods.values()):
                if (
                    (saved := pod.unfinished_undo)
                    and (terms := pod.entry_gate.terms)
                    and pod.uid not in self._undoing
                ):
                    try:
                        location = self._location(terms.namespace)
                        await self._run_undo(
                            marking.Marking(pod, terms, saved.attempt, location), saved.request
                        )
                    except Exception as error:
                        logger.warning("Cannot finish an undo in pod %s: %s", pod.uid, error)

    async def _sandbox_diff(self, exchange: Exchange) -> web.StreamResponse:
        query = changes.parse_query(exchange.request.query.items())
        marks = await self._enter(exchange.request)
        terms = marks.pod.entry_gate.terms
        _audit(marks.pod, marks.attempt, {"mark": (query.since or changes.START)[:80]})
        await marks.flush()

        def compare() -> tuple[Iterator[changes.Change], changes.End]:
            mark = marks.find(marks.usable(), changes.START if query.since is None else query.since)
            parts = [
                reviewing.Review(
                    self._blob_source(marks.location, then.drive),
                    then.commit,
                    now,
                    marks.limits(then.drive, query.selection),
                    related=True,
                ).listed(contents=query.contents, after=query.after)
                for then, now in marks.present(mark.states)
                if then.commit.root != now.root
            ]
            in_order = heapq.merge(*parts, key=lambda each: changes.in_order(each.latest.raw))
            return iter(in_order), changes.End(since=mark.time_ns / 1e9)

        return await diffs.send(
            exchange, compare, self._threads, may_go_on=lambda: marks.pod.entry_gate.terms == terms
        )

    async def _list_marks(self, exchange: Exchange) -> web.StreamResponse:
        marks = await self._enter(exchange.request)
        _audit(marks.pod, marks.attempt, {})
        await marks.flush()
        return json_response([marks.shown(each) for each in await asyncio.to_thread(marks.usable)])

    async def _mark(self, exchange: Exchange) -> web.StreamResponse:
        request = changes.parse_request(await exchange.request.read(), changes.MarkRequest)
        marks = await self._enter(exchange.request)
        shown = marks.shown(await marks.take(request.id or str(uuid.uuid4()), name=request.name))
        _audit(marks.pod, marks.attempt, {"mark": shown.id})
        return json_response(shown)

    async def _undo(self, exchange: Exchange) -> web.StreamResponse:
        request = changes.parse_request(await exchange.request.read(), changes.UndoRequest)
        marks = await self._enter(exchange.request)
        if not request.dry_run and marks.pod.entry_gate.enter_now(marks.attempt) is None:
            raise failures.unavailable("the pod is taking on a change")
        return json_response(
            await self._run_undo(marks, replace(request, id=request.id or str(uuid.uuid4())))
        )

    async def _run_undo(self, marks: marking.Marking, request: changes.UndoRequest) -> changes.Outcome:
        pod = marks.pod
        async with self._undoing.setdefault(pod.uid, asyncio.Lock()):
            try:
                return await undoing.Undo(
                    marks, request, lambda drive: self._blob_source(marks.location, drive)
                ).run()
            except Exception as error:
                failure = _as_failure(error)
                if failure.code != 503 and (saved := pod.unfinished_undo) and saved.request.id == request.id:
                    pod.set_unfinished_undo(None)
                raise failure from error

    async def _drive_diff(self, exchange: Exchange) -> web.StreamResponse:
        order = msgspec.json.decode(await exchange.request.read(), type=change_orders.DiffOrder)
        location, query = self._location(order.namespace), order.query
        for log in {order.old.log, order.new.log}:
            compared = {"from": order.old.name, "to": order.new.name}
            records.on_drive(self._node.layout.audit, log, "diff", order.user, compared)

        def compare() -> tuple[Iterator[changes.Change], changes.End]:
            old, new = (sides.state_of(location, each) for each in (order.old, order.new))
            members = ancestry.member(new), ancestry.member(old)
            review = reviewing.Review(
                self._blob_source(location, new.drive),
                merging.require_common(location, *members).commit if order.since_common else old.commit,
                new.commit,
                sides.limits([order.old, order.new], query.selection),
                related=order.since_common or members[0] == members[1],
            )
            return review.listed(contents=query.contents, after=query.after), changes.End(
                id=review.identifier()
            )

        return await diffs.send(exchange, compare, self._threads)

    async def _merge(self, exchange: Exchange) -> web.StreamResponse:
        order = msgspec.json.decode(await exchange.request.read(), type=change_orders.MergeOrder)
        request = order.request
        async with self._files.writer(exchange.request.match_info["ticket"]) as (reach, writer):
            source = await asyncio.to_thread(sides.state_of, self._location(reach.namespace), order.source)
            job = jobs.Merge(
                limits=sides.limits([order.source], request.selection, reach.grant),
                source=source.drive,
                source_born=source.born,
                request=request.id or str(uuid.uuid4()),
                prefer=request.prefer,
                expect=request.expect,
                dry_run=request.dry_run,
            )

            def record(operation: str, details: dict[str, object]) -> None:
                records.on_drive(self._node.layout.audit, order.log, operation, reach.user, details)

            def record_result(outcome: changes.Outcome | Exception) -> None:
                with contextlib.suppress(OSError):
                    if not job.dry_run:
                        record("result", records.of_outcome(job.request, outcome))

            asked: dict[str, object] = {"requestId": job.request, "from": job.source}
            record("diff" if job.dry_run else "merge", asked | {"prefer": job.prefer, "expect": job.expect})
            try:
                if isinstance(writer, WritableMount):
                    if not job.dry_run:
                        writer.audit("merge", reach.user, asked | {"drive": reach.name})
                    outcome = await writers.run_in_worker(writer, job, reach.user)
                else:
                    outcome = await writer.rewrite(job)
            except Exception as error:
                record_result(error)
                raise
        record_result(outcome)
        return json_response(outcome)

    async def _enter(self, request: web.Request) -> marking.Marking:
        pod, attempt = entering.pod_and_attempt(self._registry, request)
        terms = await entering.require_entry(pod, attempt)
        return marking.Marking(pod, terms, attempt, self._location(terms.namespace))

    def _location(self, namespace: str) -> head.NamespaceLocation:
        return head.locate_namespace(self._node.store_service.store, namespace)

    def _blob_source(self, location: head.NamespaceLocation, drive: str) -> blobs.BlobSource:
        return self._node.store_service.blob_source(location.drive(drive))


def _audit(pod: Pod, attempt: entry.Attempt, details: dict[str, object]) -> None:
    pod.lifecycle.audit(attempt.operation, attempt.person.name, details)


def _as_failure(error: Exception) -> files.Failure:
    if isinstance(error, OSError | WorkerGone):
        return failures.unavailable(f"the node cannot do that now: {str(error) or 'the worker has stopped'}")
    return failures.from_error(error)
