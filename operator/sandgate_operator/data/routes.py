"""The data API's routes. The API server has authenticated and authorised each request already."""

import base64
from collections.abc import Awaitable, Callable

from aiohttp import web

from sandgate import names, secrets
from sandgate.models.base import Json, check_object_name
from sandgate_operator.cluster import api, private
from sandgate_operator.context import Context
from sandgate_operator.data.proxy import Failure, FrontProxy

Handler = Callable[[Context, web.Request, str], Awaitable[Json]]

MAX_REQUEST = 2 * secrets.MAX_BYTES
_MOST_SECRETS = 100
_ROOT = f"/apis/{names.DATA_API_VERSION}"
_SECRETS = _ROOT + "/namespaces/{namespace}/privatesecrets"
_TOO_LARGE = "a secret may be at most 1 MiB; keep larger things in a Drive"


def routes(context: Context, proxy: FrontProxy) -> list[web.RouteDef]:
    def route(method: str, path: str, handler: Handler) -> web.RouteDef:
        async def serve(request: web.Request) -> web.Response:
            try:
                return web.json_response(await handler(context, request, proxy.user(request)))
            except Failure as failure:
                return failure.response()
            except web.HTTPRequestEntityTooLarge:
                return Failure(413, "RequestEntityTooLarge", _TOO_LARGE).response()
            except api.ApiError as error:
                return Failure(
                    503, "ServiceUnavailable", f"the secret cannot be stored now: {error}"
                ).response()

        return web.route(method, path, serve)

    return [
        route("GET", _ROOT, _discover),
        route("GET", _SECRETS, _list),
        route("PUT", _SECRETS + "/{name}", _set),
        route("DELETE", _SECRETS + "/{name}", _delete),
    ]


async def _discover(_context: Context, _request: web.Request, _user: str) -> Json:
    # With no verbs listed, the namespace controller and the garbage collector leave it alone.
    resource = {"name": "privatesecrets", "singularName": "privatesecret", "kind": "PrivateSecret"}
    return {
        "kind": "APIResourceList",
        "apiVersion": "v1",
        "groupVersion": names.DATA_API_VERSION,
        "resources": [resource | {"namespaced": True, "verbs": []}],
    }


async def _list(context: Context, request: web.Request, user: str) -> Json:
    namespace = request.match_info["namespace"]
    # Not from the cache: the other replica may have stored one a moment ago.
    query = {"labelSelector": f"{private.HOLDER_LABEL}={private.holder(namespace, user)}"}
    found = await context.api.request("GET", api.SECRETS.path(context.settings.namespace), query=query)
    items = [_described(about, item) for item in found["items"] if (about := private.about(item))]
    items.sort(key=lambda item: item["metadata"]["name"])
    return {"kind": "PrivateSecretList", "apiVersion": names.DATA_API_VERSION, "metadata": {}, "items": items}


async def _set(context: Context, request: web.Request, user: str) -> Json:
    namespace, name = request.match_info["namespace"], request.match_info["name"]
    try:
        check_object_name(name)
    except ValueError as error:
        raise Failure(400, "BadRequest", f"name: {error}") from error
    try:
        value = base64.b64decode((await request.json())["value"], validate=True)
    except (ValueError, KeyError, TypeError) as error:
        raise Failure(
            400, "BadRequest", 'value: is missing or not base64; send {"value": "BASE64"}'
        ) from error
    if len(value) > secrets.MAX_BYTES:
        raise Failure(413, "RequestEntityTooLarge", _TOO_LARGE)
    home = context.settings.namespace
    others = set(context.cache.secrets.tagged(home, private.holder(namespace, user)))
    if len(others - {(home, private.stored_name(namespace, user, name))}) >= _MOST_SECRETS:
        raise Failure(
            403, "Forbidden", f"you may have {_MOST_SECRETS} private secrets in a namespace; delete one"
        )
    where = await context.api.find(api.NAMESPACES, None, namespace)
    if where is None:
        raise Failure(404, "NotFound", f"there is no namespace {namespace}")
    stored = await context.api.apply(api.SECRETS, private.manifest(home, where, user, name, value))
    return _described({"namespace": namespace, "name": name}, stored)


async def _delete(context: Context, request: web.Request, user: str) -> Json:
    namespace, name = request.match_info["namespace"], request.match_info["name"]
    stored = await context.api.find(
        api.SECRETS, context.settings.namespace, private.stored_name(namespace, user, name)
    )
    if stored is None:
        raise Failure(
            404, "NotFound", f"you have no private secret {name!r} here; see `sandgate secret list`"
        )
    await context.api.delete(api.SECRETS, stored)
    return _described({"namespace": namespace, "name": name}, stored)


def _described(about: Json, stored: Json) -> Json:
    """Never the value."""
    meta = {
        "namespace": about["namespace"],
        "name": about["name"],
        "creationTimestamp": stored["metadata"]["creationTimestamp"],
    }
    return {"kind": "PrivateSecret", "apiVersion": names.DATA_API_VERSION, "metadata": meta}
