"""The webhooks' HTTP route. A request is allowed only when a handler allows it; all else is a denial."""

from aiohttp import web

from sandgate.models.base import Json
from sandgate_operator.admission import entry
from sandgate_operator.admission.kopf_bridge import KopfBridge
from sandgate_operator.admission.review import Forbidden, Review, denial_status
from sandgate_operator.runtime.context import Context


def routes(context: Context, bridge: KopfBridge) -> list[web.RouteDef]:
    async def serve(request: web.Request) -> web.Response:
        try:
            review = Review(context.api, context.cache, (await request.json())["request"])
            uid = review.request["uid"]
        except (ValueError, KeyError, TypeError) as error:
            raise web.HTTPBadRequest(text="expected an AdmissionReview") from error
        try:
            response = await _decide(context, bridge, request.match_info["name"], review)
        except Exception as error:
            response = {"allowed": False, "status": denial_status(error)}
        envelope = {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview"}
        return web.json_response(envelope | {"response": response | {"uid": uid}})

    return [web.post("/admission/{name}", serve)]


async def _decide(context: Context, bridge: KopfBridge, webhook: str, review: Review) -> Json:
    _require_watched(context, review)
    # Entry does not go through kopf: it needs the pod's name, and a CONNECT's object is not the pod.
    # Before kopf has started, the bridge denies it like any other request.
    if webhook == "entry" and bridge.started:
        await entry.admit(context, review)
        return {"allowed": True}
    return await bridge.decide(context, webhook, review)


def _require_watched(context: Context, review: Review) -> None:
    """Refuse a namespace that is not watched, but let what is left in it be deleted."""
    leaving = review.operation == "DELETE" or "deletionTimestamp" in review.old.get("metadata", {})
    refusal = context.settings.why_not_watched(review.namespace)
    if refusal and (not leaving or review.resource == "pods"):
        raise Forbidden(refusal)
