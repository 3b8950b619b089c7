"""A local port that leads to one of a Sandbox's, by Kubernetes' port-forward."""

import asyncio
import contextlib
from typing import Self

import aiohttp

from sandgate.client import _tasks
from sandgate.client._commands import entering
from sandgate.client._commands.route import Route
from sandgate.client._http import connection as http
from sandgate.client._log import logger
from sandgate.client._objects.resource import Resource
from sandgate.client._sandboxes import exec
from sandgate.client._text import plain
from sandgate.client.errors import Error, InvalidArgument

HOST = "127.0.0.1"

# One WebSocket carries one connection. A message starts with its channel, and each channel with the port.
_PROTOCOL = "v4.channel.k8s.io"
_DATA = b"\0"
_PORT_BYTES = 2
_PIECE = 1 << 15
# The protocol cannot say that one direction has ended, and TCP does not say whether the other has too.
_HALF_CLOSED_SECONDS = 30


class Forwarder:
    def __init__(self, sandbox: Resource, port: int) -> None:
        self._sandbox, self._port = sandbox, port
        self._relays: set[asyncio.Task[None]] = set()
        self._server: asyncio.Server | None = None

    async def listen(self, local_port: int) -> int:
        for field, value, least in (("port", self._port, 1), ("local_port", local_port, 0)):
            if not isinstance(value, int) or not least <= value < 1 << 16:
                raise InvalidArgument(f"{field} is {value!r}; give a number from {least} to 65535")
        # So that a refusal is raised here, and is not just a connection that closes. Listing commands is
        # entering too, and unlike a trial connection it does not disturb the service.
        await Route(self._sandbox, await entering.pod(self._sandbox, fresh=True)).list()
        self._server = await asyncio.start_server(self._accept, HOST, local_port)
        self._sandbox.connection.on_close.add(self.close)
        return int(self._server.sockets[0].getsockname()[1])

    async def close(self) -> None:
        self._sandbox.connection.on_close.discard(self.close)
        if self._server is None or self._server.get_loop().is_closed():
            return
        if (loop := self._server.get_loop()) is not asyncio.get_running_loop():
            asyncio.run_coroutine_threadsafe(self.close(), loop)
            return
        self._server.close()
        for each in self._relays:
            each.cancel()
        await asyncio.gather(*self._relays, return_exceptions=True)

    async def _dial(self) -> exec.Socket:
        """The pod is looked up each time, so that the forward goes on in a new one."""
        pod = await entering.pod(self._sandbox, fresh=True)
        path = self._sandbox.namespace.path("pods", pod, "portforward", api=http.CORE)
        return await self._sandbox.connection.websocket(path, {"ports": self._port}, protocol=_PROTOCOL)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._relays.add(relay := _tasks.spawn(self._relay(reader, writer)))
        relay.add_done_callback(self._relays.discard)
        relay.add_done_callback(lambda _: writer.close())

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            socket = await self._dial()
        except Error as error:
            logger.warning(
                "cannot forward to port %d of sandbox/%s: %s", self._port, self._sandbox.name, error
            )
            return
        outward, pings = _tasks.spawn(_outward(reader, socket)), _tasks.spawn(exec.keep_alive(socket))
        try:
            with contextlib.suppress(OSError):
                await self._inward(socket, writer, outward)
        finally:
            outward.cancel()
            pings.cancel()
            await _tasks.clean_up(exec.hang_up(socket), what="close a forwarded connection")

    async def _inward(
        self, socket: exec.Socket, writer: asyncio.StreamWriter, outward: "asyncio.Task[None]"
    ) -> None:
        greeted: set[bytes] = set()
        while True:
            half_closed = outward.done()
            try:
                message = await socket.receive(_HALF_CLOSED_SECONDS)
            except TimeoutError:
                if half_closed:
                    return
                continue
            if message.type is not aiohttp.WSMsgType.BINARY:
                return
            channel, data = message.data[:1], message.data[1:]
            if data and channel not in greeted:
                greeted.add(channel)
                data = data[_PORT_BYTES:]
            if channel == _DATA:
                writer.write(data)
                await writer.drain()
            elif data:
                logger.warning("%s", plain(data.decode(errors="replace")))
                return


async def _outward(reader: asyncio.StreamReader, socket: exec.Socket) -> None:
    while data := await reader.read(_PIECE):
        await socket.send_bytes(_DATA + data)


class AsyncForward:
    """A port on this machine's loopback that leads into a Sandbox, until it is closed."""

    def __init__(self, forwarder: Forwarder, port: int) -> None:
        self._forwarder, self._port = forwarder, port

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *failure: object) -> None:
        await self.close()

    @property
    def host(self) -> str:
        return HOST

    @property
    def port(self) -> int:
        return self._port

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self._port}"

    async def close(self) -> None:
        """Stop listening, and end its connections."""
        await self._forwarder.close()
