"""Serving the pages on loopback."""

import asyncio
import contextlib
from collections.abc import Callable

import fastapi
import uvicorn
from nicegui import app, core, ui

from sandgate import AsyncClient
from sandgate.client._network import loopback
from sandgate.client._network.guard import Guard
from sandgate_cli.console import guarding
from sandgate_cli.console.files import downloads
from sandgate_cli.console.pages import drive, drives, review, sandbox, sandboxes, settings, usage
from sandgate_cli.console.state import Console
from sandgate_cli.console.widgets import frame

# A page keeps its terminal and what was typed for this long without its connection.
_RECONNECT_SECONDS = 10
# Room for pasting the largest file that the editor opens.
_MESSAGE_BYTES = 8 << 20


def serve(client: AsyncClient, port: int, *, on_ready: Callable[[str], None]) -> None:
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(_serve(Console(client), port, on_ready))


async def _serve(console: Console, port: int, on_ready: Callable[[str], None]) -> None:
    async with console.running():
        sockets = loopback.listen(port)
        guard = Guard.new("console", sockets[0].getsockname()[1])
        config = uvicorn.Config(
            guarding.guarded(_application(console), guard),
            log_level="warning",
            proxy_headers=False,
            server_header=False,
            timeout_graceful_shutdown=2,
        )
        # The sockets listen already, so a browser that comes at once only waits.
        on_ready(guard.url)
        await uvicorn.Server(config).serve(sockets)


def _application(console: Console) -> fastapi.FastAPI:
    @ui.page("/")
    def _sandboxes() -> None:
        sandboxes.page(console)

    @ui.page("/sandboxes/{name}")
    def _sandbox(name: str) -> None:
        sandbox.page(console, name)

    @ui.page("/drives")
    def _drives() -> None:
        drives.page(console)

    @ui.page("/drives/{name}")
    def _drive(name: str) -> None:
        drive.page(console, name)

    @ui.page("/drives/{name}/review")
    def _review(name: str) -> None:
        review.page(console, name)

    @ui.page("/usage")
    def _usage() -> None:
        usage.page(console)

    @ui.page("/settings")
    def _settings() -> None:
        settings.page(console)

    app.get(downloads.ROUTE)(downloads.answer)
    core.sio.eio.max_http_buffer_size = _MESSAGE_BYTES
    outer = fastapi.FastAPI(openapi_url=None)
    ui.run_with(
        outer,
        title="Sandgate",
        favicon=frame.LOGO,
        dark=None,
        language="en-US",
        tailwind=False,
        binding_refresh_interval=None,
        reconnect_timeout=_RECONNECT_SECONDS,
        gzip_middleware_factory=None,
        show_welcome_message=False,
    )
    return outer
