"""The agent's HTTP API. Only the operator's client certificate is accepted."""

import asyncio
import contextlib
import logging
from collections.abc import Sequence

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from sandgate import assignment, commands, files, names, storage
from sandgate_agent.drive.base import errors
from sandgate_agent.node.api.credentials import Credentials
from sandgate_agent.node.commands import auditing
from sandgate_agent.node.containers import containers
from sandgate_agent.node.host import abilities, layout, tokens
from sandgate_agent.node.pods.pod import Pod
from sandgate_agent.node.pods.registry import PodRegistry, StaleAssignment
from sandgate_agent.node.workers.worker_process import WorkerGone

logger = logging.getLogger(__name__)

_POD_ROUTE = "/v1/pods/{uid:[0-9a-f-]+}"
_MAX_REQUEST_BYTES = 256 << 20
# One header carries all the groups of a command's caller.
_MAX_HEADER_BYTES = 1 << 20

_RELOAD_SECONDS = 5


class Server:
    """Serves the routes for pods and for the store, and those that other services hand it."""

    def __init__(self, registry: PodRegistry, extra_routes: Sequence[web.RouteDef]) -> None:
        self._extra_routes = extra_routes
        self._tried: asyncio.Task[assignment.Abilities] | None = None
        self._registry, self._store_service = registry, registry.node.store_service

    async def run(self) -> None:
        app = web.Application(middlewares=[translate_errors], client_max_size=_MAX_REQUEST_BYTES)
        app.add_routes(
            [
                web.get("/v1/news", self._news),
                web.get("/v1/abilities", self._abilities),
                web.put(_POD_ROUTE, self._assign),
                web.delete(_POD_ROUTE, self._release),
                web.put(f"{_POD_ROUTE}/confirmation", self._confirm),
                web.put(f"{_POD_ROUTE}/ending", self._end),
                web.post(f"{_POD_ROUTE}/entries", self._admit),
                web.post(f"{_POD_ROUTE}/flush", self._flush),
                web.post(f"{_POD_ROUTE}/checkpoints", self._checkpoint),
                web.post("/v1/store", self._store_request),
                *self._extra_routes,
            ]
        )
        credentials = Credentials(layout.KEYS)
        runner = web.AppRunner(
            app,
            access_log=None,
            shutdown_timeout=0.1,
            max_line_size=files.MAX_REQUEST_LINE,
            max_field_size=_MAX_HEADER_BYTES,
        )
        await runner.setup()
        try:
            await web.TCPSite(runner, port=names.AGENT_PORT, ssl_context=credentials.context).start()
            while True:
                # The kubelet brings renewed certificates into the volume.
                await asyncio.sleep(_RELOAD_SECONDS)
                credentials.reload()
        finally:
            await runner.cleanup()

    async def _news(self, request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse()
        await response.prepare(request)
        with contextlib.suppress(ConnectionError):
            async with contextlib.aclosing(self._registry.news()) as stream:
                async for news in stream:
                    await response.write(msgspec.json.encode(news) + b"\n")
        return response

    async def _abilities(self, _: web.Request) -> web.Response:
        # Once, since anyone who may run `sandgate doctor` causes this.
        self._tried = self._tried or asyncio.create_task(abilities.probe(self._registry.node.layout))
        return web.Response(body=msgspec.json.encode(await asyncio.shield(self._tried)))

    async def _assign(self, request: web.Request) -> web.Response:
        await self._registry.assign(request.match_info["uid"], await request.read())
        return web.Response()

    async def _release(self, request: web.Request) -> web.Response:
        if pod := self._registry.pods.get(request.match_info["uid"]):
            pod.release()
        return web.Response()

    async def _confirm(self, request: web.Request) -> web.Response:
        pod = self._pod(request)
        if msgspec.json.decode(await request.read(), type=int) != pod.assigned.revision:
            raise StaleAssignment(f"revision {pod.assigned.revision} is here")
        pod.confirm()
        return web.Response()

    async def _end(self, request: web.Request) -> web.Response:
        self._pod(request).set_ending(msgspec.json.decode(await request.read(), type=assignment.Ending))
        return web.Response()

    async def _admit(self, request: web.Request) -> web.Response:
        entry = msgspec.json.decode(await request.read(), type=assignment.Entry)
        pod, attempt = self._pod(request), entry.attempt
        refusal = entry.refusal or await pod.entry_gate.admit(attempt)
        # A refusal is copied to the agent's log, so its record has no arguments.
        details = {}
        if not refusal and entry.args and (workspace := attempt.workspace):
            container = pod.started_container(workspace)
            cwd = containers.working_directory(container) if container else None
            audience = commands.audience_of(pod.assigned.terms, workspace)
            details = auditing.of_exec(workspace, entry.args, cwd, audience)
        pod.lifecycle.audit(attempt.operation, attempt.person.name, details, refusal=refusal)
        return web.Response(body=msgspec.json.encode(refusal))

    async def _flush(self, request: web.Request) -> web.Response:
        if pod := self._registry.pods.get(request.match_info["uid"]):
            await pod.flush(msgspec.json.decode(await request.read(), type=str))
        return web.Response()

    async def _checkpoint(self, request: web.Request) -> web.Response:
        return web.Response(body=msgspec.json.encode(await self._pod(request).checkpoint()))

    async def _store_request(self, request: web.Request) -> web.Response:
        decoded = msgspec.json.decode(await request.read(), type=storage.AnyRequest)
        return web.Response(
            body=msgspec.json.encode(await asyncio.to_thread(self._store_service.handle, decoded))
        )

    def _pod(self, request: web.Request) -> Pod:
        if pod := self._registry.pods.get(request.match_info["uid"]):
            return pod
        raise web.HTTPNotFound(text="there is no Assignment for that pod")


@web.middleware
async def translate_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    """Turn expected exceptions into HTTP errors that say what went wrong."""
    try:
        return await handler(request)
    except tokens.Untrusted as error:
        logger.warning("Refused an Assignment: %s", error)
        raise web.HTTPForbidden(text=str(error)) from error
    except StaleAssignment as error:
        raise web.HTTPConflict(text=str(error)) from error
    except (ValueError, msgspec.DecodeError) as error:
        raise web.HTTPBadRequest(text=str(error)) from error
    except (errors.DriveInUse, errors.ForeignSnapshot) as error:
        raise web.HTTPUnprocessableEntity(text=str(error)) from error
    except (errors.DriveError, OSError, WorkerGone) as error:
        raise web.HTTPServiceUnavailable(text=str(error) or repr(error)) from error
