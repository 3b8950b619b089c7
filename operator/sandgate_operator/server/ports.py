"""The operator's ports: admission and the token keys, the data API, and probes and metrics."""

import contextlib
import functools
from collections.abc import AsyncIterator

import prometheus_client
from aiohttp import web

from sandgate import files
from sandgate_operator.admission import webhooks
from sandgate_operator.admission.kopf_bridge import KopfBridge
from sandgate_operator.data_api import routes
from sandgate_operator.data_api.front_proxy import FrontProxy
from sandgate_operator.runtime.context import Context
from sandgate_operator.server import health, oidc
from sandgate_operator.server.state_metrics import StateCollector

# A review carries the old object and the new, each up to the 3 MiB that the API server takes.
_MAX_REQUEST = 8 << 20


@contextlib.asynccontextmanager
async def listening(
    context: Context, proxy: FrontProxy, bridge: KopfBridge, *, probe_url: str
) -> AsyncIterator[None]:
    prometheus_client.REGISTRY.register(StateCollector(context))
    ports, keyring = context.settings.ports, context.keyring
    secure, plain = web.Application(client_max_size=_MAX_REQUEST), web.Application()
    secure.add_routes(webhooks.routes(context, bridge))
    secure.add_routes(oidc.routes(context))
    plain.add_routes(health.routes(context, bridge, probe_url=probe_url))
    data = secure if ports.data == ports.admission else web.Application(client_max_size=_MAX_REQUEST)
    reviews: dict[str, routes.Webhook] = {
        "entryreviews": webhooks.answer_entry,
        "manifestreviews": functools.partial(webhooks.answer_manifest, bridge),
    }
    data.add_routes(routes.routes(context, proxy, webhooks=reviews))
    # On a port that the two share, the data API's comes last and is the one that is used.
    servers = {
        ports.metrics: (plain, None),
        ports.admission: (secure, keyring.server_context),
        ports.data: (data, keyring.data_context),
    }
    async with contextlib.AsyncExitStack() as stack:
        for port, (app, tls) in servers.items():
            runner = web.AppRunner(
                app, access_log=None, shutdown_timeout=5, max_line_size=files.MAX_REQUEST_LINE
            )
            await runner.setup()
            stack.push_async_callback(runner.cleanup)
            await web.TCPSite(runner, port=port, ssl_context=tls).start()
        yield
