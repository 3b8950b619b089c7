"""The webhooks' HTTP routes. A request is allowed only when a handler allows it; all else is a denial."""

import functools
from collections.abc import Awaitable, Callable

from aiohttp import web

from sandgate.models.base import Json
from sandgate_operator.admission import effects, entry
from sandgate_operator.admission.kopf_bridge import VALIDATE, KopfBridge
from sandgate_operator.admission.review import Forbidden, Review, denial_status
from sandgate_operator.runtime.context import Context


def routes(context: Context, bridge: KopfBridge) -> list[web.RouteDef]:
    """For stamping manifests. Anyone who reaches this port can ask, so no answer has a side effect."""

    async def serve(request: web.Request) -> web.Response:
        return await _answer(
            context, request, functools.partial(bridge.decide, context, request.match_info["name"])
        )

    return [web.post("/admission/{name}", serve)]


async def answer_manifest(bridge: KopfBridge, context: Context, request: web.Request) -> web.Response:
    """This reserves and audits, so call it only for a request that the API server has sent."""

    async def decide(review: Review) -> Json:
        return await effects.conclude(context, review, await bridge.decide(context, VALIDATE, review))

    return await _answer(context, request, decide)


async def answer_entry(context: Context, request: web.Request) -> web.Response:
    """This makes audit records and visitors, so call it only for a request that the API server has sent.

    It does not go through kopf: it needs the pod's name, and a CONNECT's object is not the pod.
    """

    async def decide(review: Review) -> Json:
        if not context.initial_sync.done.is_set():
            raise RuntimeError("the operator is still starting")
        await entry.admit(context, review)
        return {"allowed": True}

    return await _answer(context, request, decide)


async def _answer(
    context: Context, request: web.Request, decide: Callable[[Review], Awaitable[Json]]
) -> web.Response:
    try:
        review = Review(context.api, context.cache, (await request.json())["request"])
        uid = review.request["uid"]
    except (ValueError, KeyError, TypeError) as error:
        raise web.HTTPBadRequest(text="expected an AdmissionReview") from error
    try:
        _require_watched(context, review)
        response = await decide(review)
    except Exception as error:
        response = {"allowed": False, "status": denial_status(error)}
    envelope = {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview"}
    return web.json_response(envelope | {"response": response | {"uid": uid}})


def _require_watched(context: Context, review: Review) -> None:
    """Refuse a namespace that is not watched, but let what is left in it be deleted."""
    leaving = review.operation == "DELETE" or "deletionTimestamp" in review.old.get("metadata", {})
    refusal = context.settings.why_not_watched(review.namespace)
    if refusal and (not leaving or review.resource == "pods"):
        raise Forbidden(refusal)
