"""The commands API: judging the caller as one who enters, and passing the request to the pod's agent."""

from aiohttp import web

from sandgate import claims, command_query, commands
from sandgate.files import Failure
from sandgate_operator.data_api import pods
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


async def forward(context: Context, request: web.Request, caller: Caller) -> web.StreamResponse:
    namespace, name, rest = (request.match_info[each] for each in ("namespace", "name", "rest"))
    operation, names_workspace = _route(request.method, rest)
    query = command_query.parse(request.query.items())
    claim, pod = await pods.find(context, namespace, name)
    workspace = _workspace(claim, query.workspace) if names_workspace else None
    attempt = await pods.admit(context, claim, caller, operation=operation, workspace=workspace)
    if query.pod not in (None, pod.name):
        raise Failure(
            409, "PodChanged", f"Sandbox {name} has a new pod, and the last one's commands went with it"
        )
    return await pods.forward(context, request, pod, attempt, f"commands{rest}")


def _route(method: str, rest: str) -> tuple[str, bool]:
    command_id, slash, action = rest[1:].partition("/")
    if found := _ROUTES.get((method, rest)) if command_id in ("", commands.WORKSPACE_LOG) else None:
        return found
    commands.require_id(command_id)
    if found := _ROUTES.get((method, f"/ID{slash}{action}")):
        return found
    known = ", ".join(f"{method} {commands.SUBRESOURCE}{path}" for method, path in _ROUTES)
    raise Failure(404, "NotFound", f"there is no such route; use {known}")


def _workspace(claim: claims.Stamped, asked: str | None) -> str:
    assert claim.template is not None
    known = [each.name for each in claim.template.workspaces]
    if asked not in (None, *known):
        raise Failure(
            400, "BadRequest", f"workspace: there is no {str(asked)[:80]!r}; use {', '.join(known)}"
        )
    return asked or known[0]
