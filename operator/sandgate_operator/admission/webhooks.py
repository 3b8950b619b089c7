"""The admission protocol. A request is allowed only when its handler returns; all else is a denial."""

import base64
import json
import logging
from collections.abc import Awaitable, Callable

from aiohttp import web

from sandgate.models.base import Json
from sandgate.validation.problems import Invalid
from sandgate_operator.admission import entry, stamp, validate
from sandgate_operator.admission.review import Admitted, Forbidden, Review
from sandgate_operator.authorization.protected_labels import InvalidPolicy
from sandgate_operator.runtime.context import Context

logger = logging.getLogger(__name__)

Handler = Callable[[Context, Review], Awaitable[Admitted]]

_HANDLERS: dict[str, Handler] = {"stamp": stamp.admit, "validate": validate.admit, "entry": entry.admit}


def routes(context: Context) -> list[web.RouteDef]:
    async def serve(request: web.Request) -> web.Response:
        try:
            review = Review(context.api, context.cache, (await request.json())["request"])
            uid = review.request["uid"]
        except (ValueError, KeyError, TypeError) as error:
            raise web.HTTPBadRequest(text="expected an AdmissionReview") from error
        response = await _decide(context, request.match_info["name"], review)
        envelope = {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview"}
        return web.json_response(envelope | {"response": response | {"uid": uid}})

    return [web.post("/admission/{name}", serve)]


def _require_watched(context: Context, review: Review) -> None:
    """What is left in a namespace that is no longer watched can still be deleted."""
    leaving = review.operation == "DELETE" or "deletionTimestamp" in review.old.get("metadata", {})
    refusal = context.settings.refusal_of(review.namespace)
    if refusal and (not leaving or review.resource == "pods"):
        raise Forbidden(refusal)


async def _decide(context: Context, name: str, review: Review) -> Json:
    try:
        _require_watched(context, review)
        admitted = await _HANDLERS[name](context, review)
    except Invalid as error:
        # With 422, kubectl would print only the details, and a webhook's are dropped.
        return {"allowed": False, "status": {"code": 400, "message": str(error)}}
    except (Forbidden, InvalidPolicy) as error:
        return {"allowed": False, "status": {"code": 403, "message": str(error)}}
    except Exception as error:
        logger.exception("Cannot decide on a request to the %s webhook", name)
        return {"allowed": False, "status": {"code": 500, "message": f"Sandgate could not decide: {error!r}"}}

    response: Json = {"allowed": True, "warnings": admitted.warnings}
    if admitted.changed is not None and admitted.changed != review.new:
        patch = [
            {"op": "add", "path": f"/{part}", "value": admitted.changed[part]}
            for part in ("metadata", "spec")
        ]
        response |= {"patchType": "JSONPatch", "patch": base64.b64encode(json.dumps(patch).encode()).decode()}
    return response
