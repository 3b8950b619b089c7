"""The data API's routes. The API server has authenticated each request, and RBAC has allowed it."""

from collections.abc import Awaitable, Callable, Mapping

from aiohttp import web

from sandgate import changes, files, names, openapi
from sandgate.commands import SUBRESOURCE
from sandgate.files import Failure
from sandgate.reasons import Blocked
from sandgate_operator.agents import store_node
from sandgate_operator.agents.link import AgentError
from sandgate_operator.data_api import (
    agents,
    audit,
    change_routes,
    commands,
    drives,
    org_secrets,
    secrets,
    usage,
    waking,
)
from sandgate_operator.data_api.front_proxy import Caller, FrontProxy
from sandgate_operator.kube import api
from sandgate_operator.runtime import metrics
from sandgate_operator.runtime.context import Context

Handler = Callable[[Context, web.Request, Caller], Awaitable[web.StreamResponse]]
Webhook = Callable[[Context, web.Request], Awaitable[web.Response]]

_API_SERVER = "system:apiserver"
_ROOT = f"/apis/{names.DATA_API_VERSION}"
_SANDBOX = _ROOT + "/namespaces/{namespace}/sandboxes/{name}"
_DRIVE = _ROOT + "/namespaces/{namespace}/drives/{name}"
_SECRETS = _ROOT + "/namespaces/{namespace}/privatesecrets"
_ORG_SECRETS = _ROOT + "/namespaces/{namespace}/orgsecrets"


def routes(context: Context, proxy: FrontProxy, *, webhooks: Mapping[str, Webhook]) -> list[web.RouteDef]:
    async def review(context: Context, request: web.Request, caller: Caller) -> web.Response:
        # The API server sends these webhooks through itself, which is the one way for it to prove who it is.
        if caller.name != _API_SERVER:
            raise Failure(403, "Forbidden", "only the API server may ask this")
        return await webhooks[request.path.rpartition("/")[2]](context, request)

    def route(method: str, path: str, handler: Handler) -> web.RouteDef:
        async def serve(request: web.Request) -> web.StreamResponse:
            try:
                caller = proxy.caller(request)
                namespace = request.match_info.get("namespace")
                if namespace and (refusal := context.settings.why_not_watched(namespace)):
                    raise Failure(403, "Forbidden", refusal)
                await store_node.load(context.api, context.settings, context.agents)
                return await handler(context, request, caller)
            except Failure as error:
                failure = error
            except (api.ApiError, AgentError, Blocked) as error:
                failure = Failure(503, "ServiceUnavailable", f"{str(error).rstrip('.')}; try again")
            response = web.json_response(failure.status(), status=failure.code)
            if proxy.is_outdated(request):
                response.force_close()
            return response

        async def count(request: web.Request) -> web.StreamResponse:
            response = await serve(request)
            metrics.REQUESTS.labels(request.method, response.status).inc()
            return response

        return web.route(method, path, count)

    return [
        route("GET", _ROOT, _discover),
        route("GET", _ROOT + "/openapi", _openapi),
        route("GET", _ROOT + "/agents", agents.list_all),
        *(route("POST", f"{_ROOT}/{name}", review) for name in webhooks),
        route("GET", _ROOT + "/namespaces/{namespace}/usage", usage.read),
        route("GET", _ORG_SECRETS, org_secrets.list_all),
        route("PUT", _ORG_SECRETS + "/{name}", org_secrets.store),
        route("DELETE", _ORG_SECRETS + "/{name}", org_secrets.delete),
        route("POST", _SANDBOX + "/wake", waking.wake),
        route("GET", _SECRETS, secrets.list_own),
        route("PUT", _SECRETS + "/{name}", secrets.store),
        route("DELETE", _SECRETS + "/{name}", secrets.delete),
        route("GET", _SANDBOX + "/audit", audit.read),
        route("*", _SANDBOX + f"/{SUBRESOURCE}" + "{rest:(/.*)?}", commands.forward),
        route("*", _SANDBOX + "/{operation:changes|marks|undo}", change_routes.of_sandbox),
        route("GET", _DRIVE + "/audit", audit.read_drive),
        route("*", _DRIVE + "/{operation:diff}", change_routes.diff_drive),
        route("*", _DRIVE + "/{operation:merge}", change_routes.merge),
        route(
            "GET", _ROOT + "/namespaces/{namespace}/drivesnapshots/{name}/diff", change_routes.diff_snapshot
        ),
        route("*", _DRIVE + "/{operation}", drives.forward),
        route("*", "/{anything:.*}", _unknown),
    ]


async def _discover(_context: Context, _request: web.Request, _caller: Caller) -> web.Response:
    kinds = {
        "privatesecrets": "PrivateSecret",
        "orgsecrets": "OrgSecret",
        "usage": "Usage",
        "sandboxes/wake": "Wake",
        "sandboxes/audit": "AuditRecord",
        f"sandboxes/{SUBRESOURCE}": "Command",
    }
    kinds |= {f"drives/{operation}": "File" for operation in files.OPERATIONS}
    kinds |= {f"sandboxes/{operation}": "Change" for operation in changes.SANDBOX_OPERATIONS}
    kinds |= {f"drives/{operation}": "Change" for operation in changes.DRIVE_OPERATIONS}
    kinds |= {"drivesnapshots/diff": "Change", "drives/audit": "AuditRecord"}
    # With no verbs listed, the namespace controller and the garbage collector leave them alone.
    resources = [
        {"name": name, "singularName": "", "kind": kind, "namespaced": True, "verbs": []}
        for name, kind in kinds.items()
    ]
    return web.json_response(
        {
            "kind": "APIResourceList",
            "apiVersion": "v1",
            "groupVersion": names.DATA_API_VERSION,
            "resources": resources,
        }
    )


async def _openapi(_context: Context, _request: web.Request, _caller: Caller) -> web.Response:
    return web.json_response(openapi.document())


async def _unknown(_context: Context, _request: web.Request, _caller: Caller) -> web.Response:
    raise Failure(404, "NotFound", f"there is no such route; see {_ROOT}/openapi")
