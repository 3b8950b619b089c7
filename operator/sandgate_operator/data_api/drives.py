"""The file API: deciding what a caller gets, finding the agent to ask, and streaming both ways."""

import asyncio
import time
import zlib

import aiohttp
from aiohttp import web

from sandgate import claims, entry, files, identity, names, permissions, quantities
from sandgate.files import Failure
from sandgate.models.drive import Drive
from sandgate.validation import problems, shape
from sandgate_operator.agents import api_writers
from sandgate_operator.agents.link import AgentLink
from sandgate_operator.authorization import protected_labels
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context

# A Drive changes hands in about a second, and the API server allows a whole request 60 seconds.
_HANDOVER_WAIT_SECONDS = 20
_POLL_SECONDS = 0.1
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
    drive = await _stored_drive(context, namespace, name, writing=writing)
    grant, labels = await _grant(context, drive, caller, request.query.get("labels"))
    if writing and not grant.writable:
        raise Failure(
            403, "Forbidden", f"those labels may only read Drive {name}; ask its owner, {drive.spec.owner}"
        )
    reach = files.Reach(
        namespace=namespace,
        name=name,
        uid=drive.metadata.uid,
        user=caller.name,
        grant=grant,
        labels=labels,
        writing=writing,
        quota=None if drive.spec.quota is None else quantities.to_bytes(drive.spec.quota),
    )
    link, ticket = await _find_serving_agent(context, drive, reach)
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


async def _stored_drive(context: Context, namespace: str, name: str, *, writing: bool) -> Drive:
    """Wait until the Drive is in the store. It skips the cache, so a removed permission applies at once."""
    deadline = time.monotonic() + _HANDOVER_WAIT_SECONDS / 2
    while True:
        item = await context.api.find(api.DRIVES, namespace, name)
        if item is None or "deletionTimestamp" in item["metadata"]:
            raise Failure(
                404, "NotFound", f"there is no Drive {name} in {namespace}; see `kubectl get drives`"
            )
        try:
            drive = shape.parse(Drive, item)
        except problems.Invalid as error:
            raise Failure(409, "Conflict", f"Drive {name} is not valid; mend it: {error}") from error
        # A write must not slip in between a restore's snapshot and its roll-back.
        restoring = drive.spec.restore is not None and drive.spec.restore.token != drive.status.restored
        if drive.is_("Stored") and not (writing and restoring and drive.status.writer is None):
            return drive
        if time.monotonic() > deadline:
            ready = drive.status.condition("Ready")
            raise Failure(
                503, "ServiceUnavailable", f"Drive {name} is not ready. {ready.message if ready else ''}"
            )
        await asyncio.sleep(_POLL_SECONDS)


async def _grant(
    context: Context, drive: Drive, caller: Caller, presented: str | None
) -> tuple[permissions.Grant, dict[str, str] | None]:
    """What the caller gets, and the identity labels that it rests on, if any.

    An owner or admin gets everything, unless they give labels. Then they get what those labels would.
    """
    namespace, rules = drive.metadata.namespace, claims.permissions_of(drive.spec)
    if (
        presented is None
        and rules
        and (
            caller.name == drive.spec.owner
            or await context.api.allows(caller.subject, "administer", "sandboxes", namespace)
        )
    ):
        return permissions.Grant(writable=True), None
    labels = _parse_labels(presented or "")
    if labels and rules:
        stored_policy = await protected_labels.read(context.api, namespace)
        try:
            unusable = await protected_labels.unusable(
                context.api, namespace, caller.subject, labels, stored_policy=stored_policy
            )
        except protected_labels.InvalidPolicy as error:
            raise Failure(403, "Forbidden", str(error)) from error
        if unusable:
            raise Failure(403, "Forbidden", entry.needs(unusable[0]))
    # A caller has no name or template, so a rule on either does not match.
    system = identity.labels({}, namespace=namespace, name="", template="", owner=caller.name)
    identity_labels = labels | {key: value for key, value in system.items() if value}
    grant = permissions.grant(rules, identity_labels)
    if grant is None:
        raise Failure(
            403,
            "Forbidden",
            f"no permission of Drive {drive.metadata.name} matches {presented or 'a caller with no labels'}; "
            f"give `labels=key=value`, or ask its owner, {drive.spec.owner}",
        )
    return grant, identity_labels


def _parse_labels(text: str) -> dict[str, str]:
    labels: dict[str, str] = {}
    for pair in filter(None, text.split(",")):
        key, equals, value = pair.partition("=")
        fault = problems.label_fault(key, value)
        if key.startswith(names.PREFIX):
            fault = f"only Sandgate sets {names.PREFIX} labels; remove it"
        if not equals or key in labels:
            fault = f"{pair[:80]!r} is not a new key=value; write team=backend,tier=web"
        if fault:
            raise Failure(400, "BadRequest", f"labels: {fault}")
        labels[key] = value
    return labels


async def _find_serving_agent(context: Context, drive: Drive, reach: files.Reach) -> tuple[AgentLink, str]:
    """Return an agent and its ticket. Both replicas find the same one, because `head` names the writer."""
    key, deadline = (reach.namespace, reach.name), time.monotonic() + _HANDOVER_WAIT_SECONDS
    link, holder = _likeliest_agent(context, drive), None
    while time.monotonic() < deadline:
        reached = await link.request_ticket(reach)
        if reached.ticket is not None:
            return link, reached.ticket
        holder, asked = reached.holder, link
        if holder is None:
            pass
        elif node := files.api_writer_node(holder):
            if (other := context.agents.find(node)) and other is not link:
                link = other
            elif other is None:
                await api_writers.stop(context.agents, key)
        elif pod_uid := files.holding_pod(holder):
            link = next((each for each in context.agents.connected() if pod_uid in each.reports), link)
        else:
            raise Failure(
                409, "Conflict", f"Drive {reach.name} is being written by {holder}; stop that first"
            )
        if link is asked:
            await asyncio.sleep(_POLL_SECONDS)
    who = f"is held by {holder}, whose node does not answer" if holder else "is changing hands"
    raise Failure(503, "ServiceUnavailable", f"Drive {reach.name} {who}; try again")


def _likeliest_agent(context: Context, drive: Drive) -> AgentLink:
    writer = drive.status.writer
    usable = sorted(context.agents.with_store(), key=lambda link: link.node)
    for node in (writer.node if writer else None, drive.status.last_node):
        if found := next((link for link in usable if link.node == node), None):
            return found
    return usable[zlib.crc32(drive.metadata.uid.encode()) % len(usable)]
