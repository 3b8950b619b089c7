"""What to do with a new connection: pass it through, pass its requests on one by one, or refuse it."""

import contextlib
import re
from collections.abc import Callable
from ssl import SSLContext

import trio

from sandgate.egress import types
from sandgate_agent.egress import client_hello, http1, http2, limits, route, streams

_REQUEST_LINE = re.compile(rb"\s*[-A-Za-z_]+[ \t]+\S+[ \t]+HTTP/")
_HTTP = "h2", "http/1.1"
# A fatal alert: access_denied.
_TLS_REFUSAL = b"\x15\x03\x03\x00\x02\x02\x31"
# The client of a protocol in which the server speaks first says nothing, and should hear soon.
_REFUSED_SECONDS = 0.5

ContextFor = Callable[[str, str | None], SSLContext]


async def serve(way: route.Route, context_for: ContextFor) -> None:
    client, verdict = way.client, way.verdict
    is_web = way.port in types.WEB_PORTS
    is_open = not (verdict.refusal or is_web or (verdict.host and verdict.host.is_inspected))
    if is_open:
        with contextlib.suppress(route.Stopped):
            if await streams.first_to_speak(client, server := await way.socket()) is server:
                await streams.join(client, server)
                return
            is_web = True
    with trio.move_on_after(limits.OPENING_SECONDS if is_web else _REFUSED_SECONDS) as waiting:
        first = client.unread = await client.receive_some()
    if waiting.cancelled_caught or not first:
        # A client that connects ahead of need does no wrong.
        if verdict.refusal:
            await way.refuse()
        way.reset()
    elif first[0] == client_hello.HANDSHAKE:
        await _serve_tls(way, context_for)
    elif first.startswith(http2.PREFACE):
        await http2.serve(client, way)
    elif way.port in types.WEB_PORTS or _REQUEST_LINE.match(first):
        await http1.serve(client, way)
    elif is_open:
        await streams.join(client, await way.socket())
    else:
        raise await way.refuse("its entry has `requests` or a `credential`, and so allows only HTTP")


async def _serve_tls(way: route.Route, context_for: ContextFor) -> None:
    client, hello = way.client, await _read_hello(way)
    if hello.server_name is not None:
        way.claim(hello.server_name, by="TLS server name")
    verdict, offered = way.verdict, [each for each in _HTTP if each.encode() in hello.protocols]
    # A refusal is in HTTP/1.1 if possible, whose status line has room for the reason.
    protocol = offered[-1] if offered else None
    try:
        if verdict.refusal or verdict.host is None:
            if way.name is None or (hello.protocols and not offered):
                await way.refuse()
                return await _alert(client)
        elif verdict.host.is_inspected:
            protocol = await way.secure(offered)
        elif hello.hides_name:
            await way.refuse(
                "its ClientHello may hide another name; turn Encrypted Client Hello off in the client"
            )
            return await _alert(client)
        else:
            return await streams.join(client, await way.socket())
    except route.Stopped:
        pass  # each request is told why
    # From here on nothing is passed through. Either the host is inspected, or its requests are refused.
    way.is_tls = True
    stream = trio.SSLStream(
        client, context_for(way.name or "", protocol), server_side=True, https_compatible=True
    )
    try:
        with trio.fail_after(limits.OPENING_SECONDS):
            await stream.do_handshake()
    except (*streams.BROKEN, trio.TooSlowError):
        raise await way.refuse(
            "the client gave up on TLS; it has to trust the file that SSL_CERT_FILE names"
        ) from None
    try:
        await (http2 if protocol == "h2" else http1).serve(stream, way)
    finally:
        # A client that went before its first request, or that checks the certificate only now.
        if verdict.refusal and not way.was_refused:
            await way.refuse()


async def _read_hello(way: route.Route) -> client_hello.Hello:
    """Leaves all that it has read to be read again."""
    reader, received = client_hello.Reader(), bytearray()
    try:
        with trio.move_on_after(limits.OPENING_SECONDS):
            while data := await way.client.receive_some():
                received += data
                if hello := reader.feed(data):
                    way.client.unread = bytes(received)
                    return hello
    except client_hello.Malformed as error:
        raise await way.refuse(str(error)) from None
    raise await way.refuse("its ClientHello never ended")


async def _alert(client: streams.Tcp) -> None:
    await client.send_all(_TLS_REFUSAL)
    await client.linger()
