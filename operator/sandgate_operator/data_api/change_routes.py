"""The routes for diffs, marks, undos and merges."""

import uuid
from collections.abc import Mapping

import msgspec
from aiohttp import web

from sandgate import change_orders, changes, drafts, storage
from sandgate.files import Failure
from sandgate.models import base
from sandgate_operator.data_api import drives, pods
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.drive_access import grants, merges, routing, writers
from sandgate_operator.runtime.context import Context

# The operation in audit records.
_OPERATIONS = {
    ("GET", "changes"): "diff",
    ("GET", "marks"): "diff",
    ("POST", "marks"): "mark",
    ("POST", "undo"): "undo",
}
_SNAPSHOT = "snapshot/"


async def of_sandbox(context: Context, request: web.Request, caller: Caller) -> web.StreamResponse:
    route = _require_method(request, changes.SANDBOX_OPERATIONS)
    _require_small(request)
    claim, pod = await pods.find(context, request.match_info["namespace"], request.match_info["name"])
    if request.query.get("uid") not in (None, claim.sandbox.metadata.uid):
        raise Failure(404, "NotFound", "that Sandbox was deleted, and another has its name now; get it again")
    attempt = await pods.admit(
        context, claim, caller, operation=_OPERATIONS[request.method, route], workspace=None
    )
    return await pods.forward(context, request, pod, attempt, route)


async def diff_drive(context: Context, request: web.Request, caller: Caller) -> web.StreamResponse:
    _require_method(request, changes.DRIVE_OPERATIONS)
    query = changes.parse_query(request.query.items())
    namespace, name = request.match_info["namespace"], request.match_info["name"]
    new = await grants.to_drive(
        context, namespace, name, caller.subject, request.query.get("labels"), writing=False
    )
    draft = drafts.stamp_of(new.drive.metadata.annotations)
    since = query.since
    if since is None:
        since = draft.source if draft else await context.agents.ask_store(storage.FindSource(namespace, name))
    if since is None:
        raise Failure(
            409,
            "NoCommonState",
            f"Drive {name} is no fork of a Drive that still exists, or an earlier release made it; "
            "name a snapshot or another Drive to compare it with",
        )
    await writers.flush(context, (namespace, name))
    return await _diff(context, request, caller, query, since, new.side)


async def diff_snapshot(context: Context, request: web.Request, caller: Caller) -> web.StreamResponse:
    query = changes.parse_query(request.query.items())
    if query.since is None:
        raise Failure(
            400, "BadRequest", f"since: it is missing; name a Drive, or a snapshot as {_SNAPSHOT}NAME"
        )
    new = await grants.to_snapshot(
        context, request.match_info["namespace"], request.match_info["name"], caller.subject
    )
    return await _diff(context, request, caller, query, query.since, new)


async def merge(context: Context, request: web.Request, caller: Caller) -> web.StreamResponse:
    _require_method(request, changes.DRIVE_OPERATIONS)
    _require_small(request)
    for key in request.query.keys() - {"labels", "timeout", "pretty", "fieldManager", "fieldValidation"}:
        raise Failure(
            400, "BadRequest", f"{key[:80]!a}: only `labels` is a parameter; put the rest in the body"
        )
    asked = changes.parse_request(await request.read(), changes.MergeRequest)
    # Another user's ID must not pass for a repeat of their merge.
    own_id = str(uuid.uuid5(uuid.NAMESPACE_OID, f"{caller.name!a} {asked.id}") if asked.id else uuid.uuid4())
    namespace, name = request.match_info["namespace"], request.match_info["name"]
    merged = await merges.perform(
        context,
        namespace,
        name,
        msgspec.structs.replace(asked, id=own_id),
        caller.subject,
        request.query.get("labels"),
    )
    if asked.dry_run or not merged.summary.conflicts:
        return web.Response(body=merged.body, content_type="application/json")
    count = len(merged.summary.conflicts)
    raise Failure(
        409,
        "MergeConflict",
        f"both sides have changed {count:,} of the paths, so nothing was merged; `dryRun` lists them, "
        "and `prefer` or `exclude` gets past them",
    )


async def _diff(
    context: Context,
    request: web.Request,
    caller: Caller,
    query: changes.DiffQuery,
    since: str,
    new: change_orders.Side,
) -> web.StreamResponse:
    namespace = request.match_info["namespace"]
    try:
        name = base.check_object_name(since.removeprefix(_SNAPSHOT))
    except ValueError as error:
        raise Failure(400, "BadRequest", f"since: {error}") from error
    if since.startswith(_SNAPSHOT):
        old = await grants.to_snapshot(context, namespace, name, caller.subject)
    else:
        labels = request.query.get("labels")
        old = (await grants.to_drive(context, namespace, name, caller.subject, labels, writing=False)).side
        if query.since is not None:
            await writers.flush(context, (namespace, name))
    order = change_orders.DiffOrder(
        namespace=namespace, user=caller.name, old=old, new=new, since_common=query.since is None, query=query
    )
    link = routing.agent_near(context, (namespace, new.log.name if new.is_snapshot else new.name))
    async with link.stream("POST", "/v1/diff", body=msgspec.json.encode(order)) as answer:
        routing.require_known_route(link, answer)
        return await drives.relay(request, answer)


def _require_method(request: web.Request, methods: Mapping[str, tuple[str, ...]]) -> str:
    route = request.match_info["operation"]
    if request.method not in methods[route]:
        raise Failure(405, "MethodNotAllowed", f"use {' or '.join(methods[route])} on {route}")
    return route


def _require_small(request: web.Request) -> None:
    if (request.content_length or 0) > changes.MAX_BODY_BYTES:
        raise Failure(
            400, "BadRequest", f"body: it is over {changes.MAX_BODY_BYTES:,} bytes; choose paths with globs"
        )
