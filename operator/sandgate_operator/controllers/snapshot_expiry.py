"""Deleting a snapshot of either kind when its time is up."""

import datetime
import time

from sandgate import management_records, names, quantities
from sandgate.models.base import Json
from sandgate.models.snapshot import DriveSnapshot, SandboxSnapshot
from sandgate.reasons import Blocked
from sandgate_operator.agents import recording
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context


async def enforce(
    context: Context, item: Json, snapshot: DriveSnapshot | SandboxSnapshot | Blocked
) -> float | None:
    """Returns how long it has left, if it is to expire."""
    if isinstance(snapshot, Blocked) or snapshot.metadata.deletion_timestamp:
        return None
    if not (snapshot.spec.expiry and snapshot.spec.expiry.delete_after):
        return None
    created = datetime.datetime.fromisoformat(item["metadata"]["creationTimestamp"]).timestamp()
    if (left := created + quantities.to_seconds(snapshot.spec.expiry.delete_after) - time.time()) > 0:
        return left
    # Only if it is unchanged: someone may just have given it more time.
    if not await context.api.delete(api.OURS[item["kind"]], item, unchanged=True):
        return 1
    await recording.record(context.agents, management_records.of_request({}, item, user=names.EXPIRY_USER))
    return None
