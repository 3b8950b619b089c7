"""Resolving a name that has been allowed, and connecting to it: directly, or through the upstream proxy."""

import contextlib
import ipaddress
import socket
import ssl
import urllib.parse
from collections.abc import Sequence

import dns.asyncresolver
import dns.exception
import dns.name
import dns.nameserver
import dns.resolver
import h11
import trio

from sandgate.egress import addresses, types
from sandgate_agent.egress import limits, messages, query_sockets, streams

_LOOK_UP_SECONDS, _CONNECT_SECONDS = 5, 10
# RFC 8305's wait before the next address is tried as well.
_NEXT_ADDRESS_SECONDS = 0.25
_MAX_ADDRESSES = 8
_CACHED_ANSWERS = 1024


class Refused(Exception):
    """The name leads to no address that its entry allows."""


class Unreachable(Exception):
    """The host is allowed, but there is no connection to it. The message says why."""


def trusting(authorities: str) -> ssl.SSLContext:
    """For servers whose certificates are from the system's authorities, or from these."""
    context = ssl.create_default_context()
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if authorities.strip():
        context.load_verify_locations(cadata=authorities)
    return context


class Dialler:
    def __init__(self, network: messages.Network, trust: ssl.SSLContext) -> None:
        self._network, self._trust = network, trust
        self._resolver = resolver = dns.asyncresolver.Resolver(configure=False)
        resolver.nameservers = [
            dns.nameserver.Do53Nameserver(*addresses.endpoint(each)) for each in network.settings.nameservers
        ]
        resolver.cache, resolver.lifetime = dns.resolver.LRUCache(_CACHED_ANSWERS), _LOOK_UP_SECONDS
        self._backend = query_sockets.Backend()

    async def resolve(self, name: str) -> list[addresses.Address]:
        """Empty if there is no such name."""
        found: dict[str, list[addresses.Address]] = {"A": [], "AAAA": []}
        failures = []

        async def ask(kind: str) -> None:
            try:
                answer = await self._resolver.resolve(
                    dns.name.from_text(name), kind, search=False, backend=self._backend
                )
                found[kind] = [ipaddress.ip_address(each.to_text()) for each in answer]
            except (dns.resolver.NXDOMAIN, dns.resolver.NoAnswer):
                pass
            except (dns.exception.DNSException, OSError):
                failures.append(kind)

        async with trio.open_nursery() as nursery:
            for kind in found:
                nursery.start_soon(ask, kind)
        if failures and not any(found.values()):
            raise Unreachable(f"the cluster's DNS gives no answer for {name}")
        return [address for each in found.values() for address in each[: _MAX_ADDRESSES // 2]]

    async def connect(self, name: str, port: int, host: types.Host) -> tuple[streams.Tcp, str | None]:
        """The connection, and the address that was judged and dialled. Raises Refused or Unreachable."""
        settings = self._network.settings
        if settings.proxy and settings.proxy_resolves and not host.private:
            return await self._tunnel(name, port), None
        resolved = await self.resolve(name)
        refusals = {
            each: addresses.refusal(each, private=host.private, blocked=self._network.blocked)
            for each in resolved
        }
        allowed = [each for each in resolved if refusals[each] is None]
        if not resolved:
            raise Unreachable(f"the cluster's DNS knows no {name}")
        if not allowed:
            raise Refused(refusals[resolved[0]])
        if settings.proxy and not addresses.is_private(first := allowed[0]):
            return await self._tunnel(str(first) if first.version == 4 else f"[{first}]", port), str(first)
        connection = await _connect(allowed, port)
        return connection, connection.socket.getpeername()[0]

    async def secure(
        self, connection: streams.Tcp, name: str, protocols: Sequence[str]
    ) -> trio.SSLStream[streams.Tcp]:
        """Start TLS, and verify that the server is `name`."""
        # The context is shared, but the stream takes its copy of these before anything else can run.
        self._trust.set_alpn_protocols(protocols)
        stream = trio.SSLStream(connection, self._trust, server_hostname=name, https_compatible=True)
        try:
            with trio.fail_after(limits.OPENING_SECONDS):
                await stream.do_handshake()
        except (*streams.BROKEN, trio.TooSlowError) as error:
            if isinstance(cause := error.__cause__, ssl.SSLCertVerificationError):
                raise Unreachable(
                    f"the certificate of {name} is not trusted ({cause.verify_message}); "
                    "a private authority belongs in the chart's egress.authorities"
                ) from None
            raise Unreachable(f"{name} did not complete a TLS handshake") from None
        return stream

    async def _tunnel(self, target: str, port: int) -> streams.Tcp:
        proxy = urllib.parse.urlsplit(self._network.settings.proxy)
        try:
            places = [ipaddress.ip_address(proxy.hostname or "")]
        except ValueError:
            places = await self.resolve(proxy.hostname or "")
        try:
            connection = await _connect(places, proxy.port or 80)
        except Unreachable as error:
            raise Unreachable(f"the upstream proxy cannot be reached: {error}") from None
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(connection.reset)
            try:
                with trio.fail_after(_CONNECT_SECONDS):
                    status = await self._ask_for_tunnel(connection, f"{target}:{port}")
            except (*streams.BROKEN, h11.ProtocolError, trio.TooSlowError):
                raise Unreachable("the upstream proxy gave no answer") from None
            if not 200 <= status < 300:
                raise Unreachable(f"the upstream proxy answered CONNECT with {status}")
            on_failure.pop_all()
        return connection

    async def _ask_for_tunnel(self, connection: streams.Tcp, authority: str) -> int:
        login = self._network.proxy_login
        headers = [("Host", authority), *([("Proxy-Authorization", login)] if login else [])]
        parser = h11.Connection(h11.CLIENT)
        await connection.send_all(
            parser.send(h11.Request(method="CONNECT", target=authority, headers=headers))
        )
        parser.send(h11.EndOfMessage())
        while not isinstance(event := parser.next_event(), h11.Response):
            if event is h11.NEED_DATA:
                parser.receive_data(await connection.receive_some())
        connection.unread = parser.trailing_data[0]
        return event.status_code


async def _connect(places: Sequence[addresses.Address], port: int) -> streams.Tcp:
    """To whichever answers first."""
    connected: list[streams.Tcp] = []
    failures: list[str] = []

    async def attempt(address: addresses.Address, failed: trio.Event) -> None:
        try:
            with contextlib.ExitStack() as on_failure:
                family = socket.AF_INET if address.version == 4 else socket.AF_INET6
                connection = on_failure.enter_context(trio.socket.socket(family))
                await connection.connect((str(address), port))
                if not connected:
                    connected.append(streams.Tcp(connection))
                    on_failure.pop_all()
            nursery.cancel_scope.cancel()
        except OSError as error:
            failures.append(f"{address}: {str(error.strerror).rpartition(': ')[2]}")
            failed.set()

    try:
        with trio.move_on_after(_CONNECT_SECONDS):
            async with trio.open_nursery() as nursery:
                for each in places:
                    nursery.start_soon(attempt, each, failed := trio.Event())
                    with trio.move_on_after(_NEXT_ADDRESS_SECONDS):
                        await failed.wait()
    except BaseException:
        for connection in connected:
            connection.reset()
        raise
    if not connected:
        raise Unreachable(failures[0] if failures else f"it gave no answer within {_CONNECT_SECONDS} s")
    return connected[0]
