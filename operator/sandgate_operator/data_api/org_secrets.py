"""The organisation's secrets, for admins, who may not touch Secrets themselves. No route returns a value.

Only a Secret that is new, or already has the label that is asked for, is changed. Otherwise an admin could
have any Secret of the namespace mounted, by labelling it.
"""

import base64

from aiohttp import web

from sandgate import audit, names, secrets
from sandgate.files import Failure
from sandgate.models.base import Json
from sandgate_operator.agents import recording
from sandgate_operator.data_api import secrets as private
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context


async def list_all(context: Context, request: web.Request, _caller: Caller) -> web.Response:
    query = {"labelSelector": f"{names.SECRET_LABEL} in ({','.join(secrets.ORG_SCOPES)})"}
    found = await context.api.request("GET", api.SECRETS.path(request.match_info["namespace"]), query=query)
    items = list(map(_as_resource, found["items"]))
    return web.json_response(
        {"kind": "OrgSecretList", "apiVersion": names.DATA_API_VERSION, "metadata": {}, "items": items}
    )


async def store(context: Context, request: web.Request, caller: Caller) -> web.Response:
    value = await private.read_value(request)
    meta, stored = await _find(context, request)
    data = {"data": {"value": base64.b64encode(value).decode()}}
    try:
        if stored is None:
            stored = await context.api.create(
                api.SECRETS, {"apiVersion": "v1", "kind": "Secret", "metadata": meta} | data
            )
            operation = "new"
        else:
            stored, operation = await context.api.replace(api.SECRETS, stored | data), "edit"
    except api.ApiError as error:
        if error.code == 409:
            raise Failure(
                409, "Conflict", f"someone else has changed Secret {meta['name']} meanwhile; try again"
            ) from error
        if error.code in (403, 404, 422):
            raise Failure(403, "Forbidden", str(error)) from error
        raise
    return await _answer(context, stored, operation, caller)


async def delete(context: Context, request: web.Request, caller: Caller) -> web.Response:
    meta, stored = await _find(context, request)
    if stored is None:
        raise Failure(404, "NotFound", f"there is no Secret {meta['name']}; see `sandgate secret list --org`")
    if not await context.api.delete(api.SECRETS, stored, unchanged=True):
        raise Failure(409, "Conflict", f"someone else has changed Secret {meta['name']} meanwhile; try again")
    return await _answer(context, stored, "delete", caller)


async def _find(context: Context, request: web.Request) -> tuple[Json, Json | None]:
    """The metadata that is asked for, and the Secret if there is one."""
    namespace, name, scope = (
        request.match_info["namespace"],
        private.checked_name(request),
        request.query.get("scope"),
    )
    if scope not in secrets.ORG_SCOPES:
        raise Failure(400, "BadRequest", f"scope: use {', '.join(secrets.ORG_SCOPES)}")
    if namespace == context.settings.namespace:
        raise Failure(403, "Forbidden", "this is Sandgate's own namespace; use the organisation's")
    stored = await context.api.find(api.SECRETS, namespace, name)
    if stored is not None and (has := stored["metadata"].get("labels", {}).get(names.SECRET_LABEL)) != scope:
        what = (
            f"is {has}; delete it first"
            if has in secrets.ORG_SCOPES
            else "is not Sandgate's; choose another name"
        )
        raise Failure(409, "Conflict", f"Secret {name} {what}")
    return {"namespace": namespace, "name": name, "labels": {names.SECRET_LABEL: scope}}, stored


async def _answer(context: Context, stored: Json, operation: str, caller: Caller) -> web.Response:
    shown, meta = _as_resource(stored), stored["metadata"]
    details: Json = {"object": f"secret/{meta['name']}", "fields": {"scope": shown["scope"]}}
    entry = audit.Entry(
        source=audit.namespace_log(meta["namespace"]), operation=operation, user=caller.name, details=details
    )
    await recording.record(context.agents, [entry])
    return web.json_response(shown)


def _as_resource(stored: Json) -> Json:
    meta = stored["metadata"]
    return {
        "kind": "OrgSecret",
        "apiVersion": names.DATA_API_VERSION,
        "metadata": {key: meta[key] for key in ("namespace", "name", "creationTimestamp")},
        "scope": meta["labels"][names.SECRET_LABEL],
    }
