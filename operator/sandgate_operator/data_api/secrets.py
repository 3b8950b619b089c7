"""The data API's private secrets. Each caller has their own, and nobody can read one back."""

import base64

from aiohttp import web

from sandgate import names, secrets
from sandgate.files import Failure
from sandgate.models.base import Json, check_object_name
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.kube import api, private_secrets
from sandgate_operator.runtime.context import Context

_MAX_SECRETS = 100
_TOO_LARGE = "a secret may be at most 1 MiB; keep larger things in a Drive"


async def list_own(context: Context, request: web.Request, caller: Caller) -> web.Response:
    namespace, user = request.match_info["namespace"], caller.name
    # Do not use the cache, because the other replica may have stored one a moment ago.
    query = {
        "labelSelector": f"{private_secrets.OWNER_LABEL}={private_secrets.owner_digest(namespace, user)}"
    }
    found = await context.api.request("GET", api.SECRETS.path(context.settings.namespace), query=query)
    items = [
        _as_resource(description, item)
        for item in found["items"]
        if (description := private_secrets.describe(item))
    ]
    items.sort(key=lambda item: item["metadata"]["name"])
    return web.json_response(
        {"kind": "PrivateSecretList", "apiVersion": names.DATA_API_VERSION, "metadata": {}, "items": items}
    )


def checked_name(request: web.Request) -> str:
    name = request.match_info["name"]
    try:
        check_object_name(name)
    except ValueError as error:
        raise Failure(400, "BadRequest", f"name: {error}") from error
    return name


async def read_value(request: web.Request) -> bytes:
    try:
        value = base64.b64decode((await request.json())["value"], validate=True)
    except web.HTTPRequestEntityTooLarge as error:
        raise Failure(413, "RequestEntityTooLarge", _TOO_LARGE) from error
    except (ValueError, KeyError, TypeError) as error:
        raise Failure(
            400, "BadRequest", 'value: is missing or not base64; send {"value": "BASE64"}'
        ) from error
    if len(value) > secrets.MAX_BYTES:
        raise Failure(413, "RequestEntityTooLarge", _TOO_LARGE)
    return value


async def store(context: Context, request: web.Request, caller: Caller) -> web.Response:
    namespace, name, user = request.match_info["namespace"], checked_name(request), caller.name
    value = await read_value(request)
    own_namespace = context.settings.namespace
    others = set(context.cache.secrets.tagged(own_namespace, private_secrets.owner_digest(namespace, user)))
    if len(others - {(own_namespace, private_secrets.stored_name(namespace, user, name))}) >= _MAX_SECRETS:
        raise Failure(
            403, "Forbidden", f"you may have {_MAX_SECRETS} private secrets in a namespace; delete one"
        )
    where = await context.api.find(api.NAMESPACES, None, namespace)
    if where is None:
        raise Failure(404, "NotFound", f"there is no namespace {namespace}")
    stored = await context.api.apply(
        api.SECRETS, private_secrets.manifest(own_namespace, where, user, name, value)
    )
    return web.json_response(_as_resource({"namespace": namespace, "name": name}, stored))


async def delete(context: Context, request: web.Request, caller: Caller) -> web.Response:
    namespace, name, user = request.match_info["namespace"], request.match_info["name"], caller.name
    stored = await context.api.find(
        api.SECRETS, context.settings.namespace, private_secrets.stored_name(namespace, user, name)
    )
    if stored is None:
        raise Failure(
            404, "NotFound", f"you have no private secret {name!r} here; see `sandgate secret list`"
        )
    await context.api.delete(api.SECRETS, stored)
    return web.json_response(_as_resource({"namespace": namespace, "name": name}, stored))


def _as_resource(description: Json, stored: Json) -> Json:
    """The PrivateSecret that a client sees. It never has the value."""
    meta = {
        "namespace": description["namespace"],
        "name": description["name"],
        "creationTimestamp": stored["metadata"]["creationTimestamp"],
    }
    return {"kind": "PrivateSecret", "apiVersion": names.DATA_API_VERSION, "metadata": meta}
