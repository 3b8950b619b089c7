"""The file API: deciding what a caller gets, finding the agent to ask, and streaming both ways."""

import aiohttp
from aiohttp import web

from sandgate import audit, files, management_records
from sandgate.files import Failure
from sandgate_operator.agents import recording
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.drive_access import grants, routing
from sandgate_operator.runtime.context import Context

_REQUEST_HEADERS = "Range", "If-Match", "If-None-Match", "Content-Length"
_RESPONSE_HEADERS = "Content-Type", "Content-Length", "Content-Range", "Accept-Ranges", "ETag", "Retry-After"


async def forward(context: Context, request: web.Request, caller: Caller) -> web.StreamResponse:
    namespace, name, operation = (request.match_info[each] for each in ("namespace", "name", "operation"))
    if operation not in files.OPERATIONS:
        raise Failure(404, "NotFound", f"a Drive has no {operation!r}; use {', '.join(files.OPERATIONS)}")
    if request.method not in files.OPERATIONS[operation]:
        raise Failure(
            405, "MethodNotAllowed", f"use {' or '.join(files.OPERATIONS[operation])} on {operation}"
        )
    writing = request.method != "GET"
    labels = request.query.get("labels")
    try:
        access = await grants.to_drive(context, namespace, name, caller.subject, labels, writing=writing)
    except Failure as error:
        if error.code == 403 and (item := context.cache.drives.items.get((namespace, name))):
            details: dict[str, object] = {
                "drive": name,
                "path": request.query.get("path", "")[:4096],
                "call": f"{request.method} {operation}",
            }
            audited = files.audited_as(request.method, operation)
            entry = audit.Entry(
                source=management_records.log_of(item),
                operation=audited,
                user=caller.name,
                refusal=str(error),
                details=details,
            )
            await recording.record(context.agents, [entry])
        raise
    link, ticket = await routing.find_serving_agent(context, access.drive, access.reach(writing=writing))
    async with link.stream(
        request.method,
        f"/v1/files/{ticket}/{operation}?{request.rel_url.raw_query_string}",
        headers={key: request.headers[key] for key in _REQUEST_HEADERS if key in request.headers},
        body=request.content if request.can_read_body else None,
    ) as answer:
        return await relay(request, answer)


async def relay(request: web.Request, answer: aiohttp.ClientResponse) -> web.StreamResponse:
    headers = {key: answer.headers[key] for key in _RESPONSE_HEADERS if key in answer.headers}
    # A Drive's HTML must not run with the API server's origin.
    response = web.StreamResponse(
        status=answer.status, headers=headers | {"X-Content-Type-Options": "nosniff"}
    )
    try:
        await response.prepare(request)
        async for piece in answer.content.iter_any():
            await response.write(piece)
    except (aiohttp.ClientError, ConnectionError, TimeoutError):
        # Abort the connection, so that the client cannot take a truncated body for a whole one.
        if request.transport is not None:
            request.transport.abort()
    return response
