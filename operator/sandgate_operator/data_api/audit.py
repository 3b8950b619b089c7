"""The data API's audit records: who may read which, and sending them in batches that can be resumed."""

import asyncio
import contextlib
import time
from collections.abc import AsyncGenerator

import msgspec
from aiohttp import web

from sandgate import audit, audit_query
from sandgate.files import Failure
from sandgate.reasons import Blocked
from sandgate_operator.agents import audit_requests
from sandgate_operator.agents.link import AgentError
from sandgate_operator.data_api import audit_arguments
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context

# The API server cuts a request at 60 s, and a batch that starts just before this limit can take 24 s.
REQUEST_SECONDS = 30.0
POLL_SECONDS = 1.0
_HEARTBEAT_SECONDS = 10


async def read_drive(context: Context, request: web.Request, caller: Caller) -> web.StreamResponse:
    return await read(context, request, caller, kind="Drive")


async def read(
    context: Context, request: web.Request, caller: Caller, *, kind: str = "Sandbox"
) -> web.StreamResponse:
    deadline = time.monotonic() + REQUEST_SECONDS
    query = audit_query.parse(request.query.items(), now=time.time_ns() // 1000)
    namespace, name = request.match_info["namespace"], request.match_info["name"]
    is_admin = await context.api.allows(caller.subject, "administer", "sandboxes", namespace)
    scope = audit.Scope(
        namespace=namespace,
        sandbox=audit.drive_log_name(name)
        if kind == "Drive"
        else None
        if name == audit.EVERY_SANDBOX
        else name,
        uid=query.uid,
        owner_digest=None if is_admin else audit.owner_digest(caller.name),
    )
    coverage = await _authorize(context, scope, caller, kind, name)
    response = web.StreamResponse(
        headers={"Content-Type": "application/x-ndjson", "X-Content-Type-Options": "nosniff"}
    )
    async with contextlib.aclosing(_batches(context, scope, query, coverage)) as batches:

        async def next_batch() -> tuple[bytes, audit.Mark]:
            lines, position = await anext(batches)
            return await audit_arguments.withhold(context.api, lines, caller, is_admin=is_admin), position

        # Read the first batch before sending the headers, so that a failure can still be a Status.
        lines, position = await next_batch()
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            last_warning, quiet_until = position.warning, 0.0
            while request.transport is not None:
                is_last = position.done or time.monotonic() > deadline
                if lines or is_last or position.warning != last_warning or time.monotonic() > quiet_until:
                    await response.write(lines + msgspec.json.encode(position) + b"\n")
                    last_warning, quiet_until = position.warning, time.monotonic() + _HEARTBEAT_SECONDS
                if is_last:
                    break
                try:
                    lines, position = await next_batch()
                except (AgentError, Blocked, api.ApiError) as error:
                    lines, position, deadline = (
                        b"",
                        audit.Mark(position.cursor, done=False, warning=str(error)),
                        0,
                    )
    return response


async def _authorize(
    context: Context, scope: audit.Scope, caller: Caller, kind: str, name: str
) -> audit_requests.Coverage:
    """Raise a 403 or a 404 where the caller would otherwise get an empty log.

    This is not the protection: the Scope is what keeps other owners' records out.
    """
    if scope.sandbox is None:
        return await _settle(context, scope)
    item = await context.api.find(api.OURS[kind], scope.namespace, name)
    owner = item["spec"].get("owner") if item and scope.uid in (None, item["metadata"]["uid"]) else None
    if owner is not None and (scope.owner_digest is None or owner == caller.name):
        return await _settle(context, scope)
    if owner is None or scope.uid is None:
        any_owner = msgspec.structs.replace(scope, owner_digest=None)
        coverage = await _settle(context, scope)
        owners = await audit_requests.owners(context.agents, any_owner, avoid=coverage.lagging)
        if scope.owner_digest in owners or (owners and scope.owner_digest is None):
            return coverage
        if not owners and owner is None:
            if coverage.warning:
                raise Failure(503, "ServiceUnavailable", f"{coverage.warning}; try again")
            where = f"{kind} {name} in {scope.namespace}"
            raise Failure(404, "NotFound", f"there is no {where}, and no record of one; see `sandgate audit`")
    whom = f"{owner} or an admin" if owner else "an admin"
    raise Failure(
        403, "Forbidden", f"only its owner and admins may read the audit log of {kind} {name}; ask {whom}"
    )


async def _settle(context: Context, scope: audit.Scope) -> audit_requests.Coverage:
    table, hosts = context.cache.sandboxes, set()
    for key in table.tagged(scope.namespace, "all"):
        item = table.items[key]
        owner = audit.owner_digest(item["spec"].get("owner", ""))
        node = item.get("status", {}).get("nodeName")
        if node and scope.covers(audit.Source(*key, item["metadata"]["uid"], owner)):
            hosts.add(node)
    return await audit_requests.settle(context.agents, scope, hosts=hosts)


async def _batches(
    context: Context, scope: audit.Scope, query: audit_query.Query, coverage: audit_requests.Coverage
) -> AsyncGenerator[tuple[bytes, audit.Mark], None]:
    """Yield batches of records, each with the position from which to resume.

    With `follow`, the cursor never passes a time for which a record could still arrive, so none is missed.
    """
    while query.follow and query.cursor is None and not coverage.through:
        # Until every node has answered, it is not even known where a tail starts.
        yield b"", audit.Mark("", done=False, warning=coverage.warning)
        await asyncio.sleep(POLL_SECONDS)
        coverage = await _settle(context, scope)
    limit = coverage.through if query.follow else coverage.now
    cursor = query.cursor or query.first_cursor(horizon=limit)
    while True:
        asked = query.next_read(scope, cursor, horizon=limit)
        page = await audit_requests.read(context.agents, asked, avoid=coverage.lagging)
        cursor = audit_query.advance(cursor, asked, page)
        is_caught_up = asked.last is None and cursor.at >= asked.end
        done = cursor.done or (is_caught_up and not query.follow)
        yield page.lines, audit.Mark(str(cursor), done=done, warning=page.damage or coverage.warning)
        while is_caught_up:
            await asyncio.sleep(POLL_SECONDS)
            coverage = await _settle(context, scope)
            limit = coverage.through
            # While no new records have been shipped, the store is not read and the cursor does not move.
            has_ended = cursor.end is not None and limit >= cursor.end
            if limit > cursor.at and (coverage.latest >= cursor.at or has_ended):
                break
            yield b"", audit.Mark(str(cursor), done=False, warning=coverage.warning)
