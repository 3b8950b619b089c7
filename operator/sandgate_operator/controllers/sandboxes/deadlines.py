"""Pausing and deleting a Sandbox when its time is up."""

import time

from sandgate import expiry
from sandgate.reasons import Reason
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle, Superseded
from sandgate_operator.kube import api


async def enforce(handle: SandboxHandle) -> None:
    """Each write succeeds only if the Sandbox is unchanged: someone may just have given it more time."""
    context, item, now = handle.context, handle.item, time.time()
    deletion, pause = expiry.deletion(handle.claim), expiry.pause(handle.claim)
    if deletion is not None and deletion <= now:
        if await context.api.delete(api.SANDBOXES, item, unchanged=True):
            context.events.post(item, Reason.EXPIRED, "expiry.deleteAfter is up.")
        raise Superseded
    if pause is not None and pause <= now:
        same = {"op": "test", "path": "/metadata/generation", "value": item["metadata"]["generation"]}
        paused = await context.api.patch(
            api.SANDBOXES, item, [same, {"op": "add", "path": "/spec/paused", "value": True}]
        )
        context.cache.sandboxes.put(paused)
        context.events.post(item, Reason.EXPIRED, "expiry.pauseAfter is up.")
        raise Superseded
