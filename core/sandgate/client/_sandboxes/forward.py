"""A local port that leads to one of a Sandbox's."""

import asyncio
import contextlib
from typing import Self

from sandgate.client import _tasks
from sandgate.client._log import logger
from sandgate.client._network import gateway, loopback, sockets
from sandgate.client._network.guard import Guard
from sandgate.client._network.session import Session
from sandgate.client.errors import Error


class Forwarder:
    def __init__(self, session: Session, port: int) -> None:
        self._session, self._sandbox, self._port = session, session.sandbox, port
        self._relays: set[asyncio.Task[None]] = set()
        self._servers: list[asyncio.Server] = []
        self._complaint = ""
        self.local_port = 0
        self.guard: Guard | None = None

    async def listen(self, local_port: int, *, guarded: bool) -> Self:
        sockets.check_port("port", self._port)
        sockets.check_port("local_port", local_port, least=0)
        await self._session.begin(f"forward {self._port}")
        listening = loopback.listen(local_port)
        self.local_port = listening[0].getsockname()[1]
        self.guard = Guard.new(self._sandbox.name, self.local_port) if guarded else None
        self._servers = [await asyncio.start_server(self._accept, sock=each) for each in listening]
        self._sandbox.connection.on_close.add(self.close)
        return self

    async def close(self) -> None:
        self._sandbox.connection.on_close.discard(self.close)
        if not self._servers or (loop := self._servers[0].get_loop()).is_closed():
            return
        if loop is not asyncio.get_running_loop():
            asyncio.run_coroutine_threadsafe(self.close(), loop)
            return
        for server in self._servers:
            server.close()
        for each in self._relays:
            each.cancel()
        await asyncio.gather(*self._relays, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._relays.add(relay := _tasks.spawn(self._relay(reader, writer)))
        relay.add_done_callback(self._relays.discard)
        relay.add_done_callback(lambda _: writer.close())

    async def _dial(self) -> sockets.Connection:
        """Each finds the Sandbox's present pod, so that the forward goes on in a new one."""
        connection = await sockets.connect(self._session, "localhost", self._port)
        self._complaint = ""
        return connection

    async def _relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        local = sockets.Socket(reader, writer)
        try:
            with contextlib.suppress(OSError):
                if self.guard:
                    await gateway.serve(self.guard, local, self._dial)
                else:
                    await (await self._dial()).carry(local, local.write, local.write_eof)
        except Error as error:
            # A page that tries again every second would fill the terminal.
            if self._complaint != str(error):
                logger.warning("%s", error)
            self._complaint = str(error)


class AsyncForward:
    """A port on this machine's loopback that leads into a Sandbox, until it is closed."""

    def __init__(self, forwarder: Forwarder) -> None:
        self._forwarder = forwarder

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *failure: object) -> None:
        await self.close()

    @property
    def host(self) -> str:
        return loopback.HOST

    @property
    def port(self) -> int:
        return self._forwarder.local_port

    @property
    def url(self) -> str:
        """That of `open` holds its token, so keep it to yourself."""
        guard = self._forwarder.guard
        return guard.url if guard else f"http://{self.host}:{self.port}"

    async def close(self) -> None:
        """Stop listening, and end its connections."""
        await self._forwarder.close()
