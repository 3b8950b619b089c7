"""Making the DriveSnapshot for a snapshot that only the store has."""

from sandgate import names
from sandgate.models.base import Json
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context


async def create(context: Context, namespace: str, name: str, *, drive: str) -> None:
    meta = {
        "namespace": namespace,
        "name": name,
        "labels": {names.FOUND_LABEL: "true"},
        "finalizers": [names.FINALIZER],
    }
    item: Json = {"apiVersion": names.API_VERSION, "kind": "DriveSnapshot", "metadata": meta}
    try:
        context.cache.drive_snapshots.put(
            await context.api.create(api.DRIVE_SNAPSHOTS, item | {"spec": {"drive": drive}})
        )
    except api.ApiError as error:
        # Ignore one that exists by now, whose namespace is being deleted, or that `sandgate mount` gave a
        # name that Kubernetes refuses.
        if error.code not in (403, 404, 409, 422):
            raise
