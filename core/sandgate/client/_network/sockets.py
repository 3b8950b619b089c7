"""Sockets that the workspace itself opens, so that its egress rules bind them."""

import asyncio
import contextlib
import re
import secrets
from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable
from typing import Any

from sandgate.client import _tasks
from sandgate.client._network import session as sessions
from sandgate.client._network.session import Session
from sandgate.client._text import plain
from sandgate.client.errors import Error, InvalidArgument

Write = Callable[[bytes], Awaitable[object]]

# socat gives other characters a meaning.
_HOST = re.compile(r"[A-Za-z0-9_.:-]{1,253}")
_PATH = re.compile(r"/[A-Za-z0-9_./@+-]{1,106}")
# From socat's log.
_CONNECTED, _LISTENING = b" N starting data transfer loop", b" N listening on"
_ENDED = re.compile(rb"ended after (\d{1,20}) bytes")
_FAULT = re.compile(rb" E (?:.*: )?(.*)")
_PIECE = 1 << 18
_KEPT_LOG_BYTES = 4096
_STOPPING_SECONDS = 2


def check_port(field: str, value: object, *, least: int = 1) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or not least <= value < 1 << 16:
        raise InvalidArgument(f"{field} is {value!r}; give a number from {least} to 65535")


async def connect(session: Session, host: str, port: int) -> "Connection":
    check_port("the port", port)
    if not _HOST.fullmatch(host):
        raise InvalidArgument(f"{host[:80]!r} is not a host; give a name or an address")
    return await Connection(session, "connect", host, str(port)).open(f"{host}:{port}")


async def connect_path(session: Session, path: str) -> "Connection":
    if not _PATH.fullmatch(path):
        raise InvalidArgument(f"{path[:120]!r} is no usable socket; give a full path with plain names")
    return await Connection(session, "connect", path).open(path)


class Socket:
    """The near end, from asyncio's streams or asyncssh's."""

    def __init__(self, reader: Any, writer: Any) -> None:
        self._reader, self._writer = reader, writer

    async def __aiter__(self) -> AsyncIterator[bytes]:
        while data := await self.read():
            yield data

    async def read(self) -> bytes:
        return bytes(await self._reader.read(_PIECE))

    async def write(self, data: bytes) -> None:
        self._writer.write(data)
        await self._writer.drain()

    def write_eof(self) -> None:
        self._writer.write_eof()


class Connection:
    """Whoever has opened one must call `carry` or `close`."""

    def __init__(self, session: Session, *words: str) -> None:
        self._name = session.sandbox.name
        self._source: asyncio.Future[AsyncIterable[bytes]] = asyncio.get_running_loop().create_future()
        self._execution = session.execution(*words, input=self._input())
        self._events = self._execution.events()
        self._early, self._log = b"", b""

    async def open(self, address: str) -> "Connection":
        try:
            async for event in self._events:
                if (output := sessions.whole(event)).stream == "stdout":
                    self._early = output.data
                    return self
                self._log = self._log[-_KEPT_LOG_BYTES:] + output.data
                if _CONNECTED in self._log:
                    return self
        except BaseException:
            await self.close()
            raise
        sessions.exit_code(self._execution.status)
        raise Error(
            f"sandbox/{self._name} cannot connect to {address} ({_fault(self._log)}); "
            "check that something listens there, and that the egress rules allow it",
            reason="ConnectionFailed",
        )

    async def carry(self, source: AsyncIterable[bytes], write: Write, write_eof: Callable[[], None]) -> None:
        """Until both directions have ended."""
        self._source.set_result(source)
        data, written, is_open = self._early, 0, True
        try:
            while True:
                if data:
                    await write(data)
                    written += len(data)
                if is_open and (ended := _ENDED.search(self._log)) and written >= int(ended[1]):
                    is_open = False
                    write_eof()
                if (event := await anext(self._events, None)) is None:
                    break
                data = sessions.whole(event).data
                if event.stream == "stderr":
                    self._log, data = self._log[-_KEPT_LOG_BYTES:] + data, b""
        finally:
            await self.close()
        sessions.exit_code(self._execution.status)

    async def close(self) -> None:
        await self._events.aclose()

    async def _input(self) -> AsyncIterator[bytes]:
        async for piece in await self._source:
            yield piece


class Listener:
    """A socket in the workspace: at `path`, or with a port on its loopback."""

    def __init__(self, session: Session, port: int | None = None) -> None:
        self._session, self._folder = session, f"/dev/shm/sandgate-{secrets.token_hex(8)}"
        self.path = f"{self._folder}/socket"
        self._stopping, self._is_up = asyncio.Event(), asyncio.Event()
        self._execution = session.execution(
            "listen", self._folder, *([str(port)] if port else []), input=self._input()
        )
        self._log = b""
        self._reading: asyncio.Task[None] | None = None

    async def start(self, on_connection: Callable[[Awaitable[Connection]], object]) -> None:
        self._reading = _tasks.spawn(self._read(on_connection))
        await self._is_up.wait()
        if self._reading.done():
            self._reading.result()
            raise Error(
                f"sandbox/{self._session.sandbox.name} cannot listen ({_fault(self._log)}); try another port",
                reason="ListenFailed",
            )

    async def close(self) -> None:
        """It is asked first, so that it removes its folder."""
        self._stopping.set()
        if self._reading:
            await asyncio.wait([self._reading], timeout=_STOPPING_SECONDS)
            self._reading.cancel()
            await asyncio.wait([self._reading])

    async def _read(self, on_connection: Callable[[Awaitable[Connection]], object]) -> None:
        unread = b""
        try:
            async with contextlib.aclosing(self._execution.events()) as events:
                async for event in events:
                    if (output := sessions.whole(event)).stream == "stderr":
                        self._log = self._log[-_KEPT_LOG_BYTES:] + output.data
                        if _LISTENING in self._log:
                            self._is_up.set()
                        continue
                    *numbers, unread = (unread[-16:] + output.data).split(b"\n")
                    for number in filter(bytes.isdigit, numbers):
                        offered = Connection(self._session, "accept", self._folder, number.decode())
                        on_connection(offered.open("its own listener"))
        finally:
            self._is_up.set()

    async def _input(self) -> AsyncIterator[bytes]:
        await self._stopping.wait()
        yield b""


def _fault(log: bytes) -> str:
    found = _FAULT.findall(log) or _ENDED.sub(b"", log).strip().splitlines() or [b"no reason was given"]
    return plain(found[-1][-200:].decode(errors="replace"))
