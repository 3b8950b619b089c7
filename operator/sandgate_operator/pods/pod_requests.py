"""Creating a sandbox pod, and finding it again."""

from sandgate.models.base import Json
from sandgate.reasons import Blocked, Reason
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context


async def create(client: api.Api, pod: Json) -> Json:
    try:
        return await client.create(api.PODS, pod)
    except api.ApiError as error:
        if error.code in (400, 403, 422):
            raise Blocked(Reason.POD_REJECTED, f"The API server refused the pod: {error}") from error
        raise


async def find(context: Context, namespace: str, name: str, uid: str) -> Json | None:
    """The pod with this UID. The cache may lag, so a miss is checked with the API server."""
    pod = context.cache.pods.items.get((namespace, name))
    if pod is None or pod["metadata"]["uid"] != uid:
        pod = await context.api.find(api.PODS, namespace, name)
    return pod if pod and pod["metadata"]["uid"] == uid else None
