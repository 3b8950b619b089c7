"""What a namespace's Sandboxes use now, from their pods' cgroups. It needs no metrics server."""

import asyncio
import collections
import contextlib

import msgspec
from aiohttp import web

from sandgate import caps, claims, names, quantities, usage
from sandgate.models.drive import Drive
from sandgate.models.policy import SandboxPolicy
from sandgate.reasons import Blocked
from sandgate_operator.agents.link import AgentError
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.runtime.context import Context

_AGENT_SECONDS = 5


async def read(context: Context, request: web.Request, _caller: Caller) -> web.Response:
    namespace, cache = request.match_info["namespace"], context.cache
    found = (cache.sandboxes.get(key) for key in sorted(cache.sandboxes.tagged(namespace, "all")))
    sandboxes = [each for each in found if isinstance(each, claims.Stamped)]
    nodes = sorted({pod.node for each in sandboxes if (pod := each.placement.pod) and pod.node})
    answers = dict(
        zip(nodes, await asyncio.gather(*(_measure(context, each, namespace) for each in nodes)), strict=True)
    )
    measured = {uid: each for answer in answers.values() for uid, each in (answer or {}).items()}
    keys = [key for key in cache.drives.items if key[0] == namespace]
    drives = {key[1]: each for key in keys if isinstance(each := cache.drives.get(key), Drive)}
    owned: collections.Counter[str] = collections.Counter()
    for drive in drives.values():
        owned[drive.spec.owner or ""] += drive.status.used_bytes
    rows = tuple(_row(each, measured, drives) for each in sandboxes)
    policy = cache.policies.get((namespace, names.POLICY_NAME))
    limit = policy.spec.limits.storage if isinstance(policy, SandboxPolicy) and policy.spec.limits else None
    answer = usage.Usage(
        sandboxes=rows,
        owners=usage.by_owner(rows, owned),
        storage=sum(caps.use_of(cache.drives.items[key]).storage for key in keys),
        storage_limit=None if limit is None else quantities.to_bytes(limit),
        unmeasured=tuple(node for node, each in answers.items() if each is None),
    )
    return web.Response(body=msgspec.json.encode(answer), content_type="application/json")


async def _measure(context: Context, node: str, namespace: str) -> dict[str, usage.PodUsage] | None:
    with contextlib.suppress(AgentError, Blocked, TimeoutError):
        return await asyncio.wait_for(context.agents.require(node).measure(namespace), _AGENT_SECONDS)
    return None


def _row(
    claim: claims.Stamped, measured: dict[str, usage.PodUsage], drives: dict[str, Drive]
) -> usage.SandboxUsage:
    sandbox, pod, checkpoint = claim.sandbox, claim.placement.pod, claim.placement.checkpoint
    now = measured.get(pod.uid) if pod else None
    written = (drives.get(each.written or "") for each in (pod.drives.values() if pod else ()))
    return usage.SandboxUsage(
        name=sandbox.metadata.name,
        owner=sandbox.spec.owner or "",
        running=not sandbox.spec.paused,
        cpu=now.cpu if now else None,
        memory=now.memory if now else None,
        checkpoint=checkpoint.bytes if checkpoint else 0,
        drives=sum(each.status.used_bytes for each in written if each),
        last_activity=sandbox.status.last_activity,
    )
