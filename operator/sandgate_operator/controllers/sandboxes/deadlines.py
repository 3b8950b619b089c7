"""Pausing and deleting a Sandbox when its time is up, or it is idle."""

import contextlib
import time
from typing import NoReturn

from msgspec.structs import replace

from sandgate import assignment, expiry, management_records, names, stamps
from sandgate.models.base import Json
from sandgate.reasons import Reason
from sandgate_operator.agents import recording
from sandgate_operator.agents.link import AgentError
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle, Superseded
from sandgate_operator.kube import api

# How soon to ask again an agent that did not answer, or is of a release that cannot.
_RETRY_SECONDS = 30


async def enforce(handle: SandboxHandle) -> None:
    """Each write succeeds only if the Sandbox is unchanged: someone may just have given it more time."""
    now, deletion, pause = time.time(), expiry.deletion(handle.claim), expiry.pause(handle.claim)
    if deletion is not None and deletion <= now:
        if await handle.context.api.delete(api.SANDBOXES, handle.item, unchanged=True):
            await _announce(handle, {}, "deleteAfter")
        raise Superseded
    if pause is not None and pause <= now:
        await _pause(handle, "pauseAfter")


async def pause_if_idle(
    handle: SandboxHandle, placed: stamps.PlacedPod, report: assignment.Report
) -> float | None:
    """Returns when to look again. The agent decides, since its reports are up to a minute behind."""
    limit, link = expiry.idle_seconds(handle.claim), handle.context.agents.find(placed.node)
    if limit is None:
        return None
    if (left := report.last_activity + limit - time.time()) > 0:
        return min(left, limit)
    with contextlib.suppress(AgentError):
        if link and (idle := await link.hold_if_idle(placed.uid, limit)) < limit:
            return limit - idle
        if link:
            idle_path = api.pointer("annotations", names.IDLE_ANNOTATION)
            await _pause(handle, "pauseWhenIdle", {"op": "add", "path": idle_path, "value": "true"})
    return _RETRY_SECONDS


async def _pause(handle: SandboxHandle, cause: str, *more: Json) -> NoReturn:
    context, item = handle.context, handle.item
    same = {"op": "test", "path": "/metadata/generation", "value": item["metadata"]["generation"]}
    paused = await context.api.patch(
        api.SANDBOXES, item, [same, {"op": "add", "path": "/spec/paused", "value": True}, *more]
    )
    context.cache.sandboxes.put(paused)
    await _announce(handle, paused, cause)
    raise Superseded


async def _announce(handle: SandboxHandle, new: Json, cause: str) -> None:
    handle.context.events.post(handle.item, Reason.EXPIRED, f"expiry.{cause} is up.")
    entries = management_records.of_request(new, handle.item, user=names.EXPIRY_USER)
    await recording.record(
        handle.context.agents, [replace(each, details=each.details | {"cause": cause}) for each in entries]
    )
