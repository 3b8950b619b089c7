"""Kubernetes' own exec, for terminals and SFTP. Each message's first byte is its channel."""

import asyncio
import contextlib
import json
import secrets
import time
from collections.abc import AsyncIterable, AsyncIterator, Callable, Iterable, Sequence

import aiohttp
import msgspec

from sandgate import commands, names
from sandgate.client import _portal, _tasks
from sandgate.client._commands import entering, inputs
from sandgate.client._commands.results import Decoder, Output
from sandgate.client._commands.route import Route
from sandgate.client._http import connection as http
from sandgate.client._objects.resource import Resource
from sandgate.client._text import Text, to_bytes
from sandgate.client.errors import Error, InvalidArgument, Unreachable

# The first version that can say that standard input has ended.
_PROTOCOL = "v5.channel.k8s.io"
# It applies the Sandbox's env, which a pod from the pool was started without.
_ENTER = f"{names.LAUNCHER_PATH}/enter"
_STDIN, _STATUS, _RESIZE, _CLOSE = b"\0", b"\3", b"\4", b"\xff"
_OUTPUTS: dict[bytes, commands.Stream] = {b"\1": "stdout", b"\2": "stderr"}
# Load balancers drop a connection that is silent for a minute or so.
_PING_SECONDS = 15
_REPORT_SECONDS = 3

Socket = aiohttp.ClientWebSocketResponse
# A terminal's columns and lines, and again whenever they change.
Sizes = Iterable[tuple[int, int]] | AsyncIterable[tuple[int, int]]


async def run(
    sandbox: Resource,
    workspace: str | None,
    args: Sequence[Text],
    *,
    input: inputs.Input | None,
    on_output: Callable[[Output], object],
    sizes: Sizes | None,
    wait: bool,
    binary: bool = False,
) -> int:
    """With `binary`, no time goes on giving the output a `text`."""
    pod = await entering.pod(sandbox, fresh=True, wait=wait)
    workspace, tty = entering.workspace(sandbox.item, workspace), sizes is not None
    query: http.Query = {
        "container": workspace,
        "command": [_ENTER, *map(_argument, args)],
        "stdin": input is not None or None,
        "stdout": True,
        "stderr": not tty or None,
        "tty": tty or None,
    }
    source = None if input is None else inputs.pieces(input)
    path = sandbox.namespace.path("pods", pod, "exec", api=http.CORE)
    socket = await sandbox.connection.websocket(path, query, protocol=_PROTOCOL)
    began, code = time.monotonic(), None
    helpers = [_tasks.spawn(_keep_alive(socket)), *([_tasks.spawn(_resize(socket, sizes))] if sizes else [])]
    feeding = _tasks.spawn(_feed(socket, source)) if source else None
    try:
        code = await _receive(socket, on_output, binary=binary)
    except Unreachable:
        if feeding and feeding.done():
            feeding.result()
        raise
    finally:
        for each in filter(None, (*helpers, feeding)):
            each.cancel()
        ended = commands.ExecExit(exit_code=code, duration=time.monotonic() - began)
        await _tasks.clean_up(
            _end(socket, Route(sandbox, pod), workspace, ended), what="close the connection"
        )
    return code


def _argument(given: Text) -> bytes:
    raw = to_bytes(given, "an argument")
    shown = repr(raw[:80])[1:]
    if b"\0" in raw:
        raise InvalidArgument(f"the argument {shown} has a NUL, which Linux cannot pass on; remove it")
    if raw.decode(errors="ignore").encode() != raw:
        raise InvalidArgument(f"the argument {shown} is not UTF-8, which exec cannot carry; use `run`")
    return raw


async def _keep_alive(socket: Socket) -> None:
    """Not aiohttp's heartbeat, which hangs up if a slow reader delays the pong."""
    while True:
        await asyncio.sleep(_PING_SECONDS)
        await socket.ping()


async def _hang_up(socket: Socket) -> None:
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(socket.close(), 1)


async def _receive(socket: Socket, on_output: Callable[[Output], object], *, binary: bool) -> int:
    decoder = Decoder()
    async for message in socket:
        if message.type is not aiohttp.WSMsgType.BINARY or not (data := message.data[1:]):
            continue
        if stream := _OUTPUTS.get(message.data[:1]):
            output = Output(stream, data, "") if binary else decoder.decode(commands.Output(stream, 0, data))
            await _portal.notify(on_output, output)
        elif message.data[:1] == _STATUS:
            for rest in decoder.finish():
                await _portal.notify(on_output, rest)
            return _exit_code(data)
    raise Unreachable(
        "the connection ended before the command did; see `sandgate status` for what became of it"
    )


async def _feed(socket: Socket, source: AsyncIterator[bytes]) -> None:
    try:
        async for piece in source:
            if not await _send(socket, _STDIN + piece):
                return
    except Exception:
        _tasks.spawn(_hang_up(socket))
        raise
    await _send(socket, _CLOSE + _STDIN)


async def _resize(socket: Socket, sizes: Sizes) -> None:
    async for width, height in sizes if isinstance(sizes, AsyncIterable) else _from_thread(sizes):
        if not await _send(socket, _RESIZE + json.dumps({"Width": width, "Height": height}).encode()):
            return


async def _from_thread(sizes: Iterable[tuple[int, int]]) -> AsyncIterator[tuple[int, int]]:
    remaining = iter(sizes)
    # The first is at hand, and has to be there before the command asks for it.
    size = next(remaining, None)
    while size:
        yield size
        size = await _portal.in_thread(lambda: next(remaining, None))


async def _send(socket: Socket, message: bytes) -> bool:
    try:
        await socket.send_bytes(message)
    except (aiohttp.ClientError, OSError):
        return False  # the other side has gone, but its last words may still be there to read
    return True


async def _end(socket: Socket, route: Route, workspace: str, ended: commands.ExecExit) -> None:
    async def report() -> None:
        # Only the client learns how an exec ends. An older operator lacks the route.
        with contextlib.suppress(Error, TimeoutError):
            async with asyncio.timeout(_REPORT_SECONDS):
                body = msgspec.json.encode(ended)
                with await route.open(
                    "PUT", secrets.token_hex(8), "exit", body=body, workspace=workspace
                ) as answer:
                    await answer.whole()

    await asyncio.gather(_hang_up(socket), report())


def _exit_code(report: bytes) -> int:
    status = json.loads(report)
    if status.get("status") == "Success":
        return 0
    for cause in status.get("details", {}).get("causes", ()):
        if cause.get("reason") == "ExitCode":
            return int(cause["message"])
    raise Error(f"the command could not be run: {status.get('message')}", reason="ExecFailed")
