"""The server's life: getting its Sandbox, serving on stdio, and clearing up however it ends."""

import asyncio
import contextlib
import logging
import signal
import time
from collections.abc import AsyncIterator, Coroutine, Mapping
from typing import Any

from sandgate import AsyncClient, AsyncSandbox, InvalidArgument, commands
from sandgate.client import _tasks
from sandgate.client._commands import entering
from sandgate.integrations.mcp import _lease, _tools

_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP") if hasattr(signal, name)]


def serve(
    client: AsyncClient,
    sandbox: str | None = None,
    *,
    create: Mapping[str, Any] | None = None,
    workspace: str | None = None,
    time_limit: float = 600,
) -> None:
    """Serve the named Sandbox, or else a new one with the fields `create`, until standard input ends.

    The client is then closed, and a new Sandbox deleted. A signal has the same effect, and ends the process.
    """
    if sandbox is not None and create:
        raise InvalidArgument("sandbox and create are both given; name a Sandbox, or describe a new one")
    if not 0 < time_limit <= commands.MAX_TIME_LIMIT:
        raise InvalidArgument(
            f"time_limit is {time_limit}; give a number of seconds above 0 and up to a year"
        )
    # Hosts keep standard error as the server's log. It is the only sign of what a slow start waits for.
    logging.basicConfig(format="sandgate: %(message)s")
    logging.getLogger("sandgate").setLevel(logging.INFO)

    async def session() -> None:
        async with client, _sandbox(client, sandbox, dict(create or {})) as box:
            entering.workspace(box.document, workspace)
            server = _tools.server(box.workspace(workspace) if workspace else box, time_limit=time_limit)
            # The SDK reads in a thread that no cancellation stops, so clearing up must not wait for it.
            serving = _tasks.spawn(server.run_stdio_async())
            try:
                await asyncio.shield(serving)
            finally:
                serving.cancel()

    asyncio.run(_until_signalled(session()))


async def _until_signalled(session: Coroutine[Any, Any, None]) -> None:
    loop, task, received = asyncio.get_running_loop(), _tasks.spawn(session), list[int]()

    def stop(number: int, _: object) -> None:
        if not received:
            loop.call_soon_threadsafe(task.cancel)
        received.append(number)

    previous = {number: signal.signal(number, stop) for number in _SIGNALS}
    await asyncio.wait([task])
    if received:
        # An ordinary exit would wait for the thread that reads standard input.
        signal.signal(received[0], signal.SIG_DFL)
        signal.raise_signal(received[0])
    for number, handler in previous.items():
        signal.signal(number, handler)
    task.result()


@contextlib.asynccontextmanager
async def _sandbox(
    client: AsyncClient, name: str | None, fields: dict[str, Any]
) -> AsyncIterator[AsyncSandbox]:
    if name is not None:
        box = await client.sandboxes.get(name)
        await entering.pod(box._resource)
        yield box
        return
    leased = not (fields.get("delete_after") or (fields.get("expiry") or {}).get("deleteAfter"))
    if leased:
        fields["delete_after"] = _lease.duration(_lease.SECONDS)
    created = time.time()
    box = await client.sandboxes.create(**fields)
    renewing = _tasks.spawn(_lease.renew(box, created=created)) if leased else None
    try:
        yield box
    finally:
        if renewing:
            renewing.cancel()
        # Hosts allow a server only seconds to stop, so this does not wait until the Sandbox is gone.
        await _tasks.clean_up(box.delete(wait=False), what=f"delete sandbox/{box.name}")
