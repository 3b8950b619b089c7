"""The agent's routes for commands. The operator has judged the caller by the spec, and says who it is."""

import asyncio
import contextlib
import dataclasses
import time
from collections.abc import Awaitable, Callable

import msgspec
from aiohttp import web

from sandgate import assignment, command_query, commands, entry
from sandgate.files import Failure
from sandgate_agent.node.api import entering
from sandgate_agent.node.api.commands import answers
from sandgate_agent.node.api.commands.marked_runs import MarkedRun
from sandgate_agent.node.commands import auditing
from sandgate_agent.node.commands.command import Command
from sandgate_agent.node.host.context import NodeContext
from sandgate_agent.node.pods.pod import Pod
from sandgate_agent.node.pods.registry import PodRegistry

_ROUTE = "/v1/pods/{uid:[0-9a-f-]+}/commands"
# Most commands end within this time, and are then answered in one piece.
_QUICK_SECONDS = 0.03
_KILL_SECONDS = 20


@dataclasses.dataclass(frozen=True)
class Call:
    """One request, with its pod and its caller."""

    request: web.Request
    pod: Pod
    attempt: entry.Attempt
    query: command_query.Query
    node: NodeContext

    @property
    def id(self) -> str:
        return self.request.match_info["id"]

    @property
    def workspace(self) -> str:
        for each in self.pod.assigned.terms.workspaces:
            if each.name == self.attempt.workspace:
                return each.name
        raise Failure(400, "BadRequest", "workspace: the pod has no such workspace")

    def audit(self, fields: auditing.Fields) -> None:
        self.pod.lifecycle.audit(self.attempt.operation, self.attempt.person.name, fields)


def routes(registry: PodRegistry) -> list[web.RouteDef]:
    def route(
        method: str, path: str, handler: Callable[[Call], Awaitable[web.StreamResponse]]
    ) -> web.RouteDef:
        async def serve(request: web.Request) -> web.StreamResponse:
            try:
                return await handler(await _admit(registry, request))
            except Failure as error:
                failure = error
            except OSError as error:
                failure = _unavailable(f"the pod cannot do that now: {error}")
            return web.json_response(failure.status(), status=failure.code)

        return web.route(method, _ROUTE + path, serve)

    return [
        route("GET", "", _list),
        route("PUT", "/{id}", _start),
        route("GET", "/{id}", _read),
        route("DELETE", "/{id}", _kill),
        route("PUT", "/{id}/input", _add_input),
        route("PUT", "/{id}/exit", _note_exit),
    ]


async def _admit(registry: PodRegistry, request: web.Request) -> Call:
    pod, attempt = entering.pod_and_attempt(registry, request)
    call = Call(request, pod, attempt, command_query.parse(request.query.items()), registry.node)
    # A client that has to wait for a change of terms is not gone.
    if (call.query.attached or request.method == "PUT") and (own := _own_command(call)):
        own.note_client()
    await entering.require_entry(pod, attempt)
    return call


async def _list(call: Call) -> web.Response:
    call.audit({})
    return _json(call.pod.commands.listing(call.attempt))


async def _start(call: Call) -> web.StreamResponse:
    start = commands.parse_start(await _body(call.request, commands.MAX_START_BYTES))
    pod, attempt = call.pod, call.attempt

    def admitted_terms() -> assignment.Terms:
        if (terms := pod.entry_gate.enter_now(attempt)) is None:
            raise _unavailable("the pod is taking on a change")
        return terms

    marked = None
    if (command := pod.commands.find(commands.require_id(call.id))) is None:
        _require_support(call)
        if (container := pod.started_container(call.workspace)) is None:
            raise _unavailable(f"workspace {call.workspace} is starting")
        marked = await MarkedRun.begin(pod, attempt, call.node.store_service.store) if start.mark else None
        command = await pod.commands.start(
            call.id,
            start,
            attempt,
            container,
            admitted_terms=admitted_terms,
            mark=marked.shown if marked else None,
        )
    status = command.status
    asked = attempt.person.name, call.workspace, commands.shown_arguments(start.args)[0], start.shell
    if (status.user, status.workspace, status.args, status.shell) != asked:
        raise Failure(409, "Conflict", f"id: {call.id} was used for another command; choose a new one")
    if status.detached:
        return answers.status_only(_visible_command(call).status)
    deadline = time.monotonic() + _QUICK_SECONDS
    while not command.has_ended and (left := deadline - time.monotonic()) > 0:
        await command.changes.wait(left)
    # Another request with this id may have started it, after a mark of its own.
    unchanged = bool(
        marked and command.has_ended and status.mark == marked.shown and await marked.is_unchanged()
    )
    return await _send_output(call, command, wait=True, attached=True, unchanged=unchanged)


async def _read(call: Call) -> web.StreamResponse:
    query = call.query
    if call.id == commands.WORKSPACE_LOG:
        _require_support(call)
        log = call.pod.commands.logs[call.workspace]
        _check_offsets(query, log.status)
        call.audit({"commandId": call.id, "workspace": call.workspace})
        return await answers.send(
            call.request, log, call.attempt, query.offsets, wait=query.wait, attached=False
        )
    command = _visible_command(call)
    attached = query.attached and command is _own_command(call)
    if not attached and call.attempt.person.name not in command.readers:
        call.audit({"commandId": call.id})
        command.readers.add(call.attempt.person.name)
    return await _send_output(call, command, wait=query.wait, attached=attached)


async def _send_output(
    call: Call, command: Command, *, wait: bool, attached: bool, unchanged: bool = False
) -> web.StreamResponse:
    _check_offsets(call.query, command.status)
    if attached:
        command.note_client(call.query.offsets)
    return await answers.send(
        call.request,
        command,
        call.attempt,
        call.query.offsets,
        wait=wait,
        attached=attached,
        unchanged=unchanged,
    )


async def _kill(call: Call) -> web.Response:
    command = _visible_command(call)
    # A full disk must not keep alive the command that is filling it. The exit's record says how it ended.
    with contextlib.suppress(OSError):
        call.audit({"commandId": call.id})
    try:
        async with asyncio.timeout(_KILL_SECONDS):
            await call.pod.commands.kill(command, "Killed")
    except TimeoutError:
        raise _unavailable("its processes have been sent SIGKILL, but some have not ended yet") from None
    return _json(command.status)


async def _add_input(call: Call) -> web.Response:
    command = _visible_command(call)
    if command is not _own_command(call):
        raise Failure(403, "Forbidden", f"only {command.status.user}, who started it, can send it input")
    data = await _body(call.request, commands.MAX_INPUT_BYTES)
    return _json(await command.add_input(call.query.offset, data, end=call.query.end))


async def _note_exit(call: Call) -> web.Response:
    report = commands.parse_exit(await _body(call.request, 1024))
    # It has no `commandId`, so that it cannot pass for the ending of a supervised command.
    call.audit(
        {"workspace": call.workspace, "exitCode": report.exit_code, "duration": round(report.duration, 3)}
    )
    return _json({})


def _own_command(call: Call) -> Command | None:
    found = call.pod.commands.find(call.request.match_info.get("id", ""))
    return found if found and found.saved.person.name == call.attempt.person.name else None


def _visible_command(call: Call) -> Command:
    found = call.pod.commands.find(call.id)
    if found is None or not found.is_visible_to(call.attempt):
        raise Failure(404, "CommandNotFound", f"the pod has no command {call.id[:80]!r}; see `sandgate ps`")
    return found


def _require_support(call: Call) -> None:
    if not call.pod.commands.is_supported(call.workspace):
        name = call.pod.assigned.terms.required_claim.sandbox
        remedy = f"give it a new one with `sandgate pause {name}` and `sandgate resume {name}`, or use exec"
        raise Failure(409, "PodOutdated", f"its pod was started by a release that had no commands; {remedy}")


def _check_offsets(query: command_query.Query, status: commands.Command) -> None:
    for stream, offset in query.offsets.items():
        if offset > status.size_of(stream):
            raise Failure(
                400, "BadRequest", f"{stream}: it has only {status.size_of(stream)} bytes; ask from there"
            )


async def _body(request: web.Request, limit: int) -> bytes:
    body = bytearray()
    while (request.content_length or len(body)) <= limit and (piece := await request.content.readany()):
        body += piece
    if (request.content_length or len(body)) > limit:
        raise Failure(
            400, "BadRequest", f"body: it is over {limit:,} bytes; send data as input, 1 MiB at a time"
        )
    return bytes(body)


def _json(value: object) -> web.Response:
    return web.Response(body=msgspec.json.encode(value), content_type="application/json")


def _unavailable(why: str) -> Failure:
    return Failure(503, "ServiceUnavailable", f"{why}; try again")
