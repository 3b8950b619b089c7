"""One connection from a browser to a guarded forward. Each request is judged, and answers pass untouched."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

import h11

from sandgate.client._network import guard as guards
from sandgate.client._network.guard import Answer, Guard
from sandgate.client._network.sockets import Connection, Socket
from sandgate.client.errors import Error, Forbidden, NotReady

Read = Callable[[], Awaitable[bytes]]

_MAX_HEAD_BYTES = 1 << 17
# A connection that has shown no token is not held for long.
_FIRST_REQUEST_SECONDS = 60


class Refused(Exception):
    def __init__(self, answer: Answer) -> None:
        self.answer = answer


async def serve(guard: Guard, local: Socket, dial: Callable[[], Awaitable[Connection]]) -> None:
    requests = admitted(guard, local.read)
    try:
        first = await asyncio.wait_for(anext(requests, None), _FIRST_REQUEST_SECONDS)
        if first is None:
            return
        try:
            connection = await dial()
        except Error as error:
            status = 403 if isinstance(error, Forbidden) else 503 if isinstance(error, NotReady) else 502
            with contextlib.suppress(OSError):
                await local.write(_encoded(Answer(status, f"sandgate: {error}")))
            raise

        async def source() -> AsyncIterator[bytes]:
            yield first
            async for each in requests:
                yield each

        await connection.carry(source(), local.write, local.write_eof)
    except Refused as refusal:
        await local.write(_encoded(refusal.answer))


async def admitted(guard: Guard, read: Read) -> AsyncIterator[bytes]:
    """The requests as the server is to get them. They are written anew, so both read the same ones."""
    unread = b""
    while True:
        # One of these for each request, since they would otherwise wait to be told of the answer.
        parser, writer = h11.Connection(h11.SERVER, _MAX_HEAD_BYTES), h11.Connection(h11.CLIENT)
        if unread:
            parser.receive_data(unread)
        try:
            while not isinstance(event := parser.next_event(), h11.ConnectionClosed):
                if not isinstance(event, h11.Event):
                    parser.receive_data(await read())
                    continue
                yield writer.send(_judged(guard, event) if isinstance(event, h11.Request) else event) or b""
                if isinstance(event, h11.EndOfMessage):
                    break
            else:
                return
        except h11.ProtocolError as error:
            raise Refused(Answer(400, "This port carries only HTTP. Use --raw for anything else.")) from error
        unread = parser.trailing_data[0]
        if parser.their_state not in (h11.DONE, h11.MUST_CLOSE):
            break
    # A WebSocket. No page can ask for an upgrade and then send more requests on the same connection.
    yield unread
    while data := await read():
        yield data


def _judged(guard: Guard, request: h11.Request) -> h11.Request:
    if answer := guard.judge(request.method, request.target, list(request.headers)):
        raise Refused(answer)
    headers = guards.without_token(request.headers.raw_items())
    if any(name == b"transfer-encoding" for name, _ in request.headers):
        headers = [each for each in headers if each[0].lower() != b"content-length"]
    return h11.Request(method=request.method, target=request.target, headers=headers)


def _encoded(answer: Answer) -> bytes:
    lines = [b"%b: %b" % each for each in (*answer.headers, (b"connection", b"close"))]
    return b"\r\n".join([b"HTTP/1.1 %d " % answer.status, *lines, b"", answer.body])
