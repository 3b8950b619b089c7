"""Judging a caller as one who enters a Sandbox, and passing their request to its pod's agent."""

import base64

import msgspec
from aiohttp import web

from sandgate import claims, commands, entry, expiry, stamps
from sandgate.files import Failure
from sandgate_operator.authorization import entering
from sandgate_operator.data_api import drives
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.drive_access import routing
from sandgate_operator.runtime.context import Context

# A body of up to this size is passed on in one piece, which saves the agent a wait.
_SMALL_BODY_BYTES = 64 << 10


async def find(context: Context, namespace: str, name: str) -> tuple[claims.Stamped, stamps.PlacedPod]:
    try:
        claim = await entering.read_sandbox(context.api, namespace, name)
    except entering.InvalidSandbox as error:
        raise Failure(403, "Forbidden", str(error)) from error
    if claim is None:
        raise Failure(
            404, "NotFound", f"there is no Sandbox {name} in {namespace}; see `kubectl get sandboxes`"
        )
    if expiry.is_asleep(claim.sandbox):
        raise Failure(
            409, "NotRunning", f"Sandbox {name} was paused for being idle. A POST to its `wake` resumes it."
        )
    if claim.placement.pod is None or claim.template is None:
        ready = claim.sandbox.status.condition("Ready")
        why = ready.message if ready and ready.status != "True" else "Wait until it is Ready."
        if claim.sandbox.spec.paused:
            why = f"It is paused; run `sandgate resume {name}`."
        raise Failure(409, "NotRunning", f"Sandbox {name} has no pod. {why}".strip())
    return claim, claim.placement.pod


async def admit(
    context: Context, claim: claims.Stamped, caller: Caller, *, operation: str, workspace: str | None
) -> entry.Attempt:
    name, pod = claim.sandbox.metadata.name, claim.placement.pod
    assert pod is not None
    judged = await entering.judge(
        context.api, claim, caller.subject, operation=operation, workspace=workspace
    )
    if judged.refusal:
        await entering.ask_agent(context, claim, judged, node=pod.node)
        raise Failure(403, "Forbidden", entry.refusal_message(judged.attempt, name, judged.refusal))
    return judged.attempt


async def forward(
    context: Context, request: web.Request, pod: stamps.PlacedPod, attempt: entry.Attempt, route: str
) -> web.StreamResponse:
    """`route` is the agent's, below the pod."""
    name = request.match_info["name"]
    if pod.node is None:
        raise Failure(503, "ServiceUnavailable", f"the pod of Sandbox {name} has no node yet; try again")

    headers = {commands.ENTRY_HEADER: base64.b64encode(msgspec.json.encode(attempt)).decode()}
    body: object = request.content if request.can_read_body else None
    if request.content_length:
        headers["Content-Length"] = str(request.content_length)
        body = await request.read() if request.content_length <= _SMALL_BODY_BYTES else body
    target = f"/v1/pods/{pod.uid}/{route}?{request.rel_url.raw_query_string}"
    link = context.agents.require(pod.node)
    async with link.stream(request.method, target, headers=headers, body=body) as answer:
        routing.require_known_route(link, answer)
        return await drives.relay(request, answer)
