"""One merge, whether a route or a DriveMerge asks for it."""

import contextlib
from typing import NamedTuple

import aiohttp
import msgspec

from sandgate import change_orders, changes, drafts, names
from sandgate.files import Failure
from sandgate.models import base
from sandgate.models.base import Json
from sandgate_operator.agents.link import AgentError
from sandgate_operator.drive_access import found_snapshots, grants, routing, writers
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context


class Merged(NamedTuple):
    """The agent's answer as it came, which may be large, and the part of it that the operator needs."""

    body: bytes
    summary: "Summary"
    source: grants.Access
    target: grants.Access


class Summary(msgspec.Struct):
    count: int
    snapshot: str | None = None
    conflicts: list[msgspec.Raw] = []


async def perform(
    context: Context, namespace: str, into: str, request: changes.MergeRequest, user: Json, labels: str | None
) -> Merged:
    try:
        base.check_object_name(request.source)
    except ValueError as error:
        raise Failure(400, "BadRequest", f"from: {error}") from error
    if request.source == into:
        raise Failure(400, "BadRequest", "from: a Drive cannot be merged into itself; name another")
    target = await grants.to_drive(context, namespace, into, user, labels, writing=True)
    source = await grants.to_drive(context, namespace, request.source, user, labels, writing=False)
    await writers.flush(context, (namespace, request.source))
    link, ticket = await routing.find_serving_agent(context, target.drive, target.reach(writing=True))
    order = change_orders.MergeOrder(source=source.side, request=request, log=target.side.log)
    async with link.stream("POST", f"/v1/merge/{ticket}", body=msgspec.json.encode(order)) as answer:
        try:
            body = await answer.read()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise AgentError(f"the agent on {link.node} did not answer: {error!r}") from error
    routing.require_known_route(link, answer)
    if not answer.ok:
        status = msgspec.json.decode(body)
        raise Failure(status["code"], status["reason"], status["message"])
    summary = msgspec.json.decode(body, type=Summary)
    if not (request.dry_run or summary.conflicts):
        # The merge stands whatever happens here. Periodic work does both of these too.
        with contextlib.suppress(api.ApiError):
            if summary.snapshot:
                await found_snapshots.create(context, namespace, summary.snapshot, drive=into)
            await _wake_draft(context, source, request)
    return Merged(body, summary, source, target)


async def _wake_draft(context: Context, source: grants.Access, request: changes.MergeRequest) -> None:
    meta = source.drive.metadata
    if (draft := drafts.stamp_of(meta.annotations)) and draft.ended is not None:
        change = {
            "op": "add",
            "path": api.pointer("annotations", names.MERGED_ANNOTATION),
            "value": request.id,
        }
        item = {"metadata": {"namespace": meta.namespace, "name": meta.name, "uid": meta.uid}}
        await context.api.patch(api.DRIVES, item, [change])
