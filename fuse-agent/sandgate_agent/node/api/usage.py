"""The routes about what pods use, and whether they are in use."""

import asyncio
import time

import msgspec
from aiohttp import web

from sandgate import usage
from sandgate_agent.node.host import layout
from sandgate_agent.node.pods.registry import PodRegistry
from sandgate_agent.system import cgroup_usage, cgroups

_SAMPLE_SECONDS = 0.5


def routes(registry: PodRegistry) -> list[web.RouteDef]:
    async def measure(request: web.Request) -> web.Response:
        namespace = request.match_info["namespace"]
        uids = {uid for uid, pod in registry.pods.items() if pod.assigned.terms.namespace == namespace}
        return web.Response(body=msgspec.json.encode(await asyncio.to_thread(_measure, uids)))

    async def hold_if_idle(request: web.Request) -> web.Response:
        if (pod := registry.pods.get(request.match_info["uid"])) is None:
            raise web.HTTPNotFound(text="there is no Assignment for that pod")
        seconds = msgspec.json.decode(await request.read(), type=float)
        return web.Response(body=msgspec.json.encode(await pod.hold_if_idle(seconds)))

    return [
        web.get("/v1/usage/{namespace}", measure),
        web.post("/v1/pods/{uid:[0-9a-f-]+}/idle", hold_if_idle),
    ]


def _measure(uids: set[str]) -> dict[str, usage.PodUsage]:
    found = {uid: each for uid, each in cgroups.of_pods(layout.CGROUPS) if uid in uids}
    before = {uid: cgroup_usage.read(layout.CGROUPS, each) for uid, each in found.items()}
    time.sleep(_SAMPLE_SECONDS)
    return {
        uid: usage.PodUsage(
            cpu=round((now.cpu_seconds - then.cpu_seconds) / (now.at - then.at), 3), memory=now.memory
        )
        for uid, then in before.items()
        if then and (now := cgroup_usage.read(layout.CGROUPS, found[uid]))
    }
