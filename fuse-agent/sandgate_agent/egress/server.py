"""One pod's proxy: its listeners, and the rules of each workspace."""

import contextlib
import errno
import functools
import ipaddress
import logging
import socket
import ssl
import traceback
from collections.abc import Sequence

import msgspec
import trio

from sandgate.egress import addresses, policy, types
from sandgate_agent.egress import (
    authority,
    connections,
    dialling,
    limits,
    look_ups,
    messages,
    reporting,
    route,
    streams,
)
from sandgate_agent.system import frames

logger = logging.getLogger(__name__)

_SO_ORIGINAL_DST = 80
_MAX_QUERY_BYTES = 4096
_MAX_QUERIES_AT_ONCE = 64
_NOTHING = messages.Workspace(rules=types.HostRules())


class Proxy:
    def __init__(
        self, control: socket.socket, network: messages.Network, trust: ssl.SSLContext, *, scratch: str
    ) -> None:
        self._control = trio.SocketStream(trio.socket.from_stdlib_socket(control))
        self._reporter, self._dialler = reporting.Reporter(self._control), dialling.Dialler(network, trust)
        self._scratch = scratch
        self._workspaces: dict[str, _Served] = {}
        self._configured = trio.Event()

    async def run(self, listeners: Sequence[tuple[str, socket.socket]]) -> None:
        """Each listener comes with its workspace's name. Returns when the agent has gone."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._reporter.count_repeats)
            for name, listener in listeners:
                if name not in self._workspaces:
                    seen = route.Workspace(
                        name, self._dialler, self._reporter, policy.Policy(_NOTHING.rules), _NOTHING
                    )
                    self._workspaces[name] = _Served(seen, nursery)
                nursery.start_soon(self._listen, self._workspaces[name], listener)
            received, decoder = bytearray(), msgspec.msgpack.Decoder(messages.ToProxy)
            with contextlib.suppress(*streams.BROKEN):
                async for data in self._control:
                    received += data
                    for message in map(decoder.decode, frames.take_complete(received)):
                        if isinstance(message, messages.Noted):
                            self._reporter.noted()
                        else:
                            self._configure(message)
                            nursery.start_soon(self._reporter.send, messages.Configured())
            nursery.cancel_scope.cancel()

    def _configure(self, wanted: messages.Configure) -> None:
        """It never yields, so no connection gets a step in between."""
        issuer = authority.Issuer(wanted.authority, scratch=self._scratch)
        self._reporter.reports_allowed = wanted.reports_allowed
        for name, each in self._workspaces.items():
            each.configure(wanted.workspaces.get(name, _NOTHING), issuer, wanted.search)
        self._configured.set()

    async def _listen(self, workspace: "_Served", listener: socket.socket) -> None:
        await self._configured.wait()
        serve = workspace.accept if listener.type == socket.SOCK_STREAM else workspace.answer_queries
        await serve(trio.socket.from_stdlib_socket(listener))


class _Served:
    """One workspace. Only its own sockets are redirected to its listeners."""

    def __init__(self, workspace: route.Workspace, nursery: trio.Nursery) -> None:
        self._workspace, self._nursery = workspace, nursery
        self._answerer = look_ups.Answerer(workspace.name, workspace.dialler, workspace.reporter.report)
        self._open: dict[route.Route, trio.CancelScope] = {}
        self._rate = limits.Rate(*limits.NEW_CONNECTIONS)
        self._search: Sequence[str] = ()
        self._issuer: authority.Issuer | None = None

    def configure(self, given: messages.Workspace, issuer: authority.Issuer, search: Sequence[str]) -> None:
        self._workspace.given, self._workspace.rules = given, policy.Policy(given.rules)
        self._issuer, self._search = self._issuer or issuer, search
        # A program may still have an address from the last proxy.
        for name in (each.name for each in given.rules.hosts if not each.name.startswith("*")):
            self._answerer.book.address_of(name, version=4)
        for way, scope in self._open.items():
            if way.is_outdated:
                scope.cancel()
                way.reset()

    async def accept(self, listener: trio.socket.SocketType) -> None:
        while True:
            try:
                connection, _ = await listener.accept()
            except OSError as error:
                await trio.sleep(0.1 if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM) else 0)
                continue
            try:
                way = self._route(connection)
            except OSError:
                connection.close()
                continue
            if len(self._open) >= limits.CONNECTIONS:
                await self._turn_away(way, f"the limit is {limits.CONNECTIONS} open connections")
            elif not self._rate.take():
                await self._turn_away(
                    way, f"the limit is {limits.NEW_CONNECTIONS[1]} new connections a second"
                )
            else:
                self._open[way] = trio.CancelScope()
                self._nursery.start_soon(self._serve, way)

    def _route(self, connection: trio.socket.SocketType) -> route.Route:
        address, port = _original_destination(connection)
        if (str(address), port) == connection.getsockname()[:2]:
            raise ConnectionRefusedError("it was not redirected, so it may be from another workspace")
        name = self._answerer.book.name_at(address)
        return route.Route(
            self._workspace, streams.Tcp(connection), address=str(address), port=port, name=name
        )

    async def _turn_away(self, way: route.Route, why: str) -> None:
        way.reset()
        event = messages.Event(workspace=self._workspace.name, operation="connect", host="*", refusal=why)
        await self._workspace.reporter.report(event)

    async def _serve(self, way: route.Route) -> None:
        assert self._issuer is not None
        try:
            with self._open[way]:
                if way.port == look_ups.PORT:
                    await self._answer_stream(way.client)
                else:
                    await connections.serve(way, self._issuer.context)
        except* (*streams.BROKEN, route.Stopped):
            way.reset()
        except* Exception as errors:
            way.reset()
            # Without its text, which could quote a header.
            for error in errors.exceptions:
                logger.error(
                    "A connection failed with %s:\n%s",
                    type(error),
                    "".join(traceback.format_tb(error.__traceback__)),
                )
        finally:
            del self._open[way]
            way.close()

    async def answer_queries(self, listener: trio.socket.SocketType) -> None:
        slots = trio.Semaphore(_MAX_QUERIES_AT_ONCE)

        async def reply(packet: bytes, sender: tuple[str, int]) -> None:
            with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
                stack.callback(slots.release)
                if answer := await self._answer(packet):
                    await listener.sendto(answer, sender)

        while True:
            await slots.acquire()
            self._nursery.start_soon(functools.partial(reply, *await listener.recvfrom(_MAX_QUERY_BYTES)))

    async def _answer_stream(self, client: streams.Tcp) -> None:
        """Over TCP each message has its length before it."""
        received = bytearray()
        with trio.move_on_after(limits.OPENING_SECONDS):
            async for data in client:
                received += data
                while len(received) >= (end := 2 + int.from_bytes(received[:2], "big")):
                    answer = await self._answer(bytes(received[2:end]))
                    if answer is None:
                        return
                    del received[:end]
                    await client.send_all(len(answer).to_bytes(2, "big") + answer)

    async def _answer(self, packet: bytes) -> bytes | None:
        return await self._answerer.answer(packet, self._workspace.rules, self._search)


def _original_destination(connection: trio.socket.SocketType) -> tuple[addresses.Address, int]:
    """Where the client was connecting, before the firewall sent it here."""
    is_ipv4 = connection.family == socket.AF_INET
    raw = connection.getsockopt(socket.IPPROTO_IP if is_ipv4 else socket.IPPROTO_IPV6, _SO_ORIGINAL_DST, 28)
    return ipaddress.ip_address(raw[4:8] if is_ipv4 else raw[8:24]), int.from_bytes(raw[2:4], "big")
