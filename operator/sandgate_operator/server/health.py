"""The routes for the kubelet's probes and for Prometheus."""

import aiohttp
import prometheus_client
from aiohttp import web

from sandgate_operator.admission.kopf_bridge import KopfBridge
from sandgate_operator.runtime.context import Context

# Less than the liveness probe's timeout in the chart.
_KOPF_TIMEOUT = aiohttp.ClientTimeout(total=9)


def routes(context: Context, bridge: KopfBridge, *, probe_url: str) -> list[web.RouteDef]:
    def is_ready() -> bool:
        # Not one of kopf's probes, because kopf repeats their results for 10 seconds.
        return bridge.started and context.initial_sync.done.is_set()

    async def live(_: web.Request) -> web.Response:
        # A replica that waits for the CRDs or lists the objects is alive, and a restart would not help it.
        if is_ready() and not await _kopf_answers(probe_url):
            return web.Response(status=503, text="kopf does not answer")
        return web.Response(text="ok")

    async def ready(_: web.Request) -> web.Response:
        return web.Response(text="ok") if is_ready() else web.Response(status=503, text="listing objects")

    async def metrics(_: web.Request) -> web.Response:
        headers = {"Content-Type": prometheus_client.CONTENT_TYPE_LATEST}
        return web.Response(body=prometheus_client.generate_latest(), headers=headers)

    return [web.get("/livez", live), web.get("/readyz", ready), web.get("/metrics", metrics)]


async def _kopf_answers(probe_url: str) -> bool:
    """kopf runs the `@kopf.on.probe` handlers only for its own server, which has a port of its own."""
    try:
        async with aiohttp.request("GET", probe_url, timeout=_KOPF_TIMEOUT) as response:
            return response.ok
    except (aiohttp.ClientError, TimeoutError):
        return False
