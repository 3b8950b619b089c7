"""The commands API: judging the caller as one who enters, and passing the request to the pod's agent."""

import base64

import msgspec
from aiohttp import web

from sandgate import claims, command_query, commands, entry, stamps
from sandgate.files import Failure
from sandgate_operator.agents.link import AgentError
from sandgate_operator.authorization import entering
from sandgate_operator.data_api import drives
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.runtime.context import Context

# By method and by the path below `exec`: the operation in audit records, and whether it names a workspace.
_ROUTES = {
    ("GET", ""): ("logs", False),
    ("PUT", "/ID"): ("run", True),
    ("GET", "/ID"): ("logs", False),
    ("GET", f"/{commands.WORKSPACE_LOG}"): ("logs", True),
    ("DELETE", "/ID"): ("kill", False),
    ("PUT", "/ID/input"): ("run", False),
    ("PUT", "/ID/exit"): ("exit", True),
}
# A body of up to this size is passed on in one piece, which saves the agent a wait.
_SMALL_BODY_BYTES = 64 << 10


async def forward(context: Context, request: web.Request, caller: Caller) -> web.StreamResponse:
    namespace, name, rest = (request.match_info[each] for each in ("namespace", "name", "rest"))
    operation, names_workspace = _route(request.method, rest)
    query = command_query.parse(request.query.items())
    claim, pod = await _sandbox_and_pod(context, namespace, name)
    workspace = _workspace(claim, query.workspace) if names_workspace else None
    judged = await entering.judge(
        context.api, claim, caller.subject, operation=operation, workspace=workspace
    )
    if judged.refusal:
        await entering.ask_agent(context, claim, judged, node=pod.node)
        raise Failure(403, "Forbidden", entry.refusal_message(judged.attempt, name, judged.refusal))
    if query.pod not in (None, pod.name):
        raise Failure(
            409, "PodChanged", f"Sandbox {name} has a new pod, and the last one's commands went with it"
        )
    if pod.node is None:
        raise Failure(503, "ServiceUnavailable", f"the pod of Sandbox {name} has no node yet; try again")

    headers = {commands.ENTRY_HEADER: base64.b64encode(msgspec.json.encode(judged.attempt)).decode()}
    body: object = request.content if request.can_read_body else None
    if request.content_length:
        headers["Content-Length"] = str(request.content_length)
        body = await request.read() if request.content_length <= _SMALL_BODY_BYTES else body
    target = f"/v1/pods/{pod.uid}/commands{rest}?{request.rel_url.raw_query_string}"
    link = context.agents.require(pod.node)
    async with link.stream(request.method, target, headers=headers, body=body) as answer:
        if not answer.ok and answer.content_type != "application/json":
            # An agent of an earlier release has no such route.
            raise AgentError(f"the agent on {pod.node} answers {answer.status}, and may be being upgraded")
        return await drives.relay(request, answer)


def _route(method: str, rest: str) -> tuple[str, bool]:
    command_id, slash, action = rest[1:].partition("/")
    if found := _ROUTES.get((method, rest)) if command_id in ("", commands.WORKSPACE_LOG) else None:
        return found
    commands.require_id(command_id)
    if found := _ROUTES.get((method, f"/ID{slash}{action}")):
        return found
    known = ", ".join(f"{method} {commands.SUBRESOURCE}{path}" for method, path in _ROUTES)
    raise Failure(404, "NotFound", f"there is no such route; use {known}")


async def _sandbox_and_pod(
    context: Context, namespace: str, name: str
) -> tuple[claims.Stamped, stamps.PlacedPod]:
    try:
        claim = await entering.read_sandbox(context.api, namespace, name)
    except entering.InvalidSandbox as error:
        raise Failure(403, "Forbidden", str(error)) from error
    if claim is None:
        raise Failure(
            404, "NotFound", f"there is no Sandbox {name} in {namespace}; see `kubectl get sandboxes`"
        )
    if claim.placement.pod is None or claim.template is None:
        ready = claim.sandbox.status.condition("Ready")
        why = ready.message if ready and ready.status != "True" else "Wait until it is Ready."
        if claim.sandbox.spec.paused:
            why = f"It is paused; run `sandgate resume {name}`."
        raise Failure(409, "NotRunning", f"Sandbox {name} has no pod. {why}".strip())
    return claim, claim.placement.pod


def _workspace(claim: claims.Stamped, asked: str | None) -> str:
    assert claim.template is not None
    known = [each.name for each in claim.template.workspaces]
    if asked not in (None, *known):
        raise Failure(
            400, "BadRequest", f"workspace: there is no {str(asked)[:80]!r}; use {', '.join(known)}"
        )
    return asked or known[0]
