"""The operator's ports: admission and the token keys, the data API, and probes and metrics."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

import prometheus_client
from aiohttp import web

from sandgate import files, identity
from sandgate_operator.admission import webhooks
from sandgate_operator.config import settings
from sandgate_operator.data_api import routes, secrets
from sandgate_operator.data_api.front_proxy import FrontProxy
from sandgate_operator.runtime.context import Context
from sandgate_operator.server.state_metrics import StateCollector

# A review carries the old object and the new, each up to the 3 MiB that the API server takes.
_MAX_REQUEST = 8 << 20


@contextlib.asynccontextmanager
async def listening(context: Context, proxy: FrontProxy, *, synced: asyncio.Event) -> AsyncIterator[None]:
    async def keys(_: web.Request) -> web.Response:
        return web.json_response(context.trust.jwks)

    async def discovery(_: web.Request) -> web.Response:
        issuer = context.settings.issuer
        return web.json_response(
            {
                "issuer": issuer,
                "jwks_uri": f"{issuer}/.well-known/jwks.json",
                "response_types_supported": ["id_token"],
                "subject_types_supported": ["public"],
                "id_token_signing_alg_values_supported": [identity.TOKEN_ALGORITHM],
            }
        )

    async def live(_: web.Request) -> web.Response:
        return web.Response(text="ok")

    async def ready(_: web.Request) -> web.Response:
        return (
            web.Response(text="ok") if synced.is_set() else web.Response(status=503, text="listing objects")
        )

    async def figures(_: web.Request) -> web.Response:
        headers = {"Content-Type": prometheus_client.CONTENT_TYPE_LATEST}
        return web.Response(body=prometheus_client.generate_latest(), headers=headers)

    prometheus_client.REGISTRY.register(StateCollector(context))
    secure, plain = web.Application(client_max_size=_MAX_REQUEST), web.Application()
    secure.add_routes(webhooks.routes(context))
    secure.add_routes(
        [web.get("/.well-known/jwks.json", keys), web.get("/.well-known/openid-configuration", discovery)]
    )
    plain.add_routes([web.get("/livez", live), web.get("/readyz", ready), web.get("/metrics", figures)])
    data = web.Application(client_max_size=secrets.MAX_REQUEST)
    data.add_routes(routes.routes(context, proxy))
    async with contextlib.AsyncExitStack() as stack:
        for app, port, tls in (
            (secure, settings.HTTPS_PORT, context.trust.server_context),
            (data, settings.DATA_PORT, context.trust.data_context),
            (plain, settings.HEALTH_PORT, None),
        ):
            runner = web.AppRunner(
                app, access_log=None, shutdown_timeout=5, max_line_size=files.MAX_REQUEST_LINE
            )
            await runner.setup()
            stack.push_async_callback(runner.cleanup)
            await web.TCPSite(runner, port=port, ssl_context=tls).start()
        yield
