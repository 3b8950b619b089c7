"""Passing HTTP/2 on, stream for stream. Each request is judged.

Data is acknowledged to its sender only once it has been passed on, so our windows bound what is held here.
"""

import contextlib
import dataclasses
from collections.abc import Iterable, Sequence

import h2.config
import h2.connection
import h2.events
import h2.exceptions
import hpack
import trio
from h2.errors import ErrorCodes
from h2.settings import SettingCodes, Settings
from hyperframe.frame import Frame, GoAwayFrame

from sandgate_agent.egress import limits, route, streams

PREFACE = b"PRI * HTTP/2.0\r\n"

_STREAM_WINDOW, _CONNECTION_WINDOW = 1 << 20, 4 << 20
_FIRST_WINDOW = 65535
# Only a peer that sends without reading gets this far, with the answers to its pings or settings.
_MAX_UNSENT = 4 << 20


class _Connection(h2.connection.H2Connection):
    def _receive_goaway_frame(self, frame: GoAwayFrame) -> tuple[list[Frame], list[h2.events.Event]]:
        """h2 takes no frame after a GOAWAY, though RFC 9113 lets the streams before it finish."""
        event = h2.events.ConnectionTerminated()
        event.error_code, event.last_stream_id = frame.error_code, frame.last_stream_id
        return [], [event]


@dataclasses.dataclass(eq=False)
class _Half:
    """One end's stream of an exchange, with what is still to be sent on it."""

    end: "_End"
    id: int
    # None for the answer to a refused request.
    other: "_Half | None" = None
    data: bytearray = dataclasses.field(default_factory=bytearray)
    trailers: route.Headers | None = None
    ends: bool = False
    has_ended: bool = False
    # The other end reset its stream after it had sent everything.
    resets: int | None = None

    def acknowledge(self, count: int) -> None:
        if count:
            self.end.parser.acknowledge_received_data(count, self.id)
            self.end.wake()


class _End:
    """One of the two connections."""

    def __init__(self, stream: trio.abc.Stream, *, is_server: bool) -> None:
        self.stream, self.halves = stream, dict[int, _Half]()
        config = h2.config.H2Configuration(client_side=is_server, header_encoding=None)
        self.parser = parser = _Connection(config)
        values = {
            SettingCodes.ENABLE_PUSH: 0,
            SettingCodes.INITIAL_WINDOW_SIZE: _STREAM_WINDOW,
            SettingCodes.MAX_CONCURRENT_STREAMS: limits.STREAMS,
            SettingCodes.MAX_HEADER_LIST_SIZE: limits.HEAD_BYTES,
        }
        parser.local_settings = Settings(client=is_server, initial_values=values)
        parser.initiate_connection()
        parser.increment_flow_control_window(_CONNECTION_WINDOW - _FIRST_WINDOW)
        self.unsent, self.closes = bytearray(), False
        self._woken = trio.Event()

    def wake(self) -> None:
        self.unsent += self.parser.data_to_send()
        if len(self.unsent) > _MAX_UNSENT:
            raise trio.BrokenResourceError
        self._woken.set()

    def reset(self, id: int, code: int) -> None:
        with contextlib.suppress(h2.exceptions.ProtocolError):
            self.parser.reset_stream(id, code)
        self.forget(id)
        self.wake()

    def forget(self, id: int) -> None:
        if (half := self.halves.pop(id, None)) and half.other:
            half.other.acknowledge(len(half.data))

    async def write(self) -> None:
        """Returns once it `closes`, and has nothing more to send."""
        while True:
            self._woken = woken = trio.Event()
            for half in list(self.halves.values()):
                try:
                    self._send_some(half)
                except h2.exceptions.StreamClosedError:
                    self.forget(half.id)
            if data := self.unsent + self.parser.data_to_send():
                self.unsent = bytearray()
                await self.stream.send_all(data)
            elif self.closes and not self.halves:
                return
            else:
                await woken.wait()

    def _send_some(self, half: _Half) -> None:
        if (
            half.data
            and (count := min(len(half.data), streams.BLOCK, self.parser.local_flow_control_window(half.id)))
            > 0
        ):
            size = self.parser.max_outbound_frame_size
            for start in range(0, count, size):
                self.parser.send_data(half.id, bytes(half.data[start : min(start + size, count)]))
            del half.data[:count]
            if half.other:
                half.other.acknowledge(count)
        if half.data or not half.ends:
            return
        if not half.has_ended:
            half.has_ended = True
            if half.trailers:
                self.parser.send_headers(half.id, half.trailers, end_stream=True)
            else:
                self.parser.end_stream(half.id)
        if half.other is None or half.resets is not None:
            self.reset(half.id, half.resets or ErrorCodes.NO_ERROR)
        elif half.other.has_ended:
            self.forget(half.id)
            half.other.end.forget(half.other.id)
            half.other.end.wake()


async def serve(client: trio.abc.Stream, way: route.Route) -> None:
    async with trio.open_nursery() as nursery:
        relay = _Relay(_End(client, is_server=False), way, nursery)
        nursery.start_soon(relay.read_client)
        await relay.client.write()
        nursery.cancel_scope.cancel()
    await way.client.linger()


class _Relay:
    def __init__(self, client: _End, way: route.Route, nursery: trio.Nursery) -> None:
        self.client, self._way, self._nursery = client, way, nursery
        self._server: _End | None = None

    async def read_client(self) -> None:
        while data := await self.client.stream.receive_some(streams.BLOCK):
            try:
                events = self.client.parser.receive_data(data)
            except h2.exceptions.ProtocolError:
                await self._way.refuse("it is not valid HTTP/2")
                raise trio.BrokenResourceError from None
            for event in events:
                if isinstance(event, h2.events.RequestReceived):
                    await self._start(event)
                # As in HTTP/1, a request's trailers are dropped.
                elif not isinstance(event, h2.events.TrailersReceived):
                    _pass(self.client, event)
            self.client.wake()
        self._nursery.cancel_scope.cancel()

    async def _start(self, event: h2.events.RequestReceived) -> None:
        id, listed = event.stream_id, _plain(event.headers)
        named, headers = dict(listed), [each for each in listed if not each[0].startswith(b":")]
        authority = named.get(b":authority", named.get(b"host"))
        if self.client.closes:
            self.client.reset(id, ErrorCodes.REFUSED_STREAM)
            return
        try:
            passed = await self._way.screen(
                route.Request(named[b":method"], named.get(b":path", b""), authority, headers)
            )
            server = self._server or self._connect(await self._way.stream())
        except route.Stopped as stopped:
            self._refuse(id, stopped, headers, has_body=named[b":method"] != b"HEAD")
            return
        scheme = b"https" if self._way.is_tls else b"http"
        sent = [
            (b":method", named[b":method"]),
            (b":scheme", scheme),
            (b":authority", authority or b""),
            (b":path", passed.target),
        ]
        sent += [each for each in passed.headers if each[0] != b"host"]
        if passed.credential:
            # Otherwise the size of later requests would show whether a guess at it is right.
            sent.append(hpack.NeverIndexedHeaderTuple(passed.credential[0].lower(), passed.credential[1]))
        try:
            if self.client.closes:
                raise h2.exceptions.TooManyStreamsError
            theirs, ends = server.parser.get_next_available_stream_id(), event.stream_ended is not None
            server.parser.send_headers(theirs, sent, end_stream=ends)
        except h2.exceptions.ProtocolError:
            self.client.reset(id, ErrorCodes.REFUSED_STREAM)
            return
        self.client.halves[id] = ours = _Half(self.client, id)
        server.halves[theirs] = ours.other = _Half(server, theirs, ours, ends=ends, has_ended=ends)
        server.wake()

    def _refuse(
        self, id: int, stopped: route.Stopped, request_headers: route.Headers, *, has_body: bool
    ) -> None:
        headers, body = stopped.answer(request_headers)
        with contextlib.suppress(h2.exceptions.ProtocolError):
            self.client.parser.send_headers(id, [(b":status", b"%d" % stopped.status), *headers])
            self.client.halves[id] = _Half(self.client, id, data=bytearray(body * has_body), ends=True)
        if self._server is None:
            # What stopped it may have been the connection, and a new one gets a new verdict.
            self._wind_down(last=id)
        self.client.wake()

    def _connect(self, stream: trio.abc.Stream) -> _End:
        self._server = server = _End(stream, is_server=True)
        self._nursery.start_soon(self._run_server, server)
        return server

    async def _run_server(self, server: _End) -> None:
        async def write() -> None:
            with contextlib.suppress(*streams.BROKEN):
                await server.write()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(write)
            with contextlib.suppress(h2.exceptions.ProtocolError, *streams.BROKEN):
                while data := await server.stream.receive_some(streams.BLOCK):
                    for event in server.parser.receive_data(data):
                        self._pass_answer(server, event)
                    server.wake()
            nursery.cancel_scope.cancel()
        for half in list(server.halves.values()):
            _reset(half, ErrorCodes.NO_ERROR if half.other and half.other.ends else ErrorCodes.INTERNAL_ERROR)
        self._wind_down()

    def _pass_answer(self, server: _End, event: h2.events.Event) -> None:
        if isinstance(event, h2.events.ConnectionTerminated):
            for half in [each for each in server.halves.values() if each.id > (event.last_stream_id or 0)]:
                _reset(half, ErrorCodes.REFUSED_STREAM)
            self._wind_down()
        elif isinstance(event, h2.events.ResponseReceived | h2.events.InformationalResponseReceived):
            if (theirs := server.halves.get(event.stream_id)) and (ours := theirs.other):
                ours.has_ended = (
                    isinstance(event, h2.events.ResponseReceived) and event.stream_ended is not None
                )
                with contextlib.suppress(h2.exceptions.StreamClosedError, h2.exceptions.StreamIDTooLowError):
                    self.client.parser.send_headers(ours.id, _plain(event.headers), end_stream=ours.has_ended)
                self.client.wake()
        else:
            _pass(server, event)

    def _wind_down(self, *, last: int | None = None) -> None:
        """Have the client take its next requests to a new connection."""
        if not self.client.closes:
            self.client.closes = True
            self.client.wake()
            last = last or self.client.parser.highest_inbound_stream_id
            self.client.unsent += GoAwayFrame(0, last_stream_id=last).serialize()
        self.client.wake()


def _plain(headers: Iterable[Sequence[bytes]]) -> route.Headers:
    return [(name, value) for name, value in headers]


def _pass(source: _End, event: h2.events.Event) -> None:
    half = source.halves.get(getattr(event, "stream_id", 0))
    other = half.other if half and half.other and half.other.id in half.other.end.halves else None
    if isinstance(event, h2.events.DataReceived):
        kept = len(event.data) if other else 0
        _Half(source, event.stream_id).acknowledge(event.flow_controlled_length - kept)
        if other:
            other.data += event.data
    elif isinstance(event, h2.events.StreamReset) and half:
        _reset(half, event.error_code)
    elif isinstance(event, h2.events.TrailersReceived) and other:
        other.trailers = _plain(event.headers)
    elif isinstance(event, h2.events.StreamEnded) and other:
        other.ends = True
    if other:
        other.end.wake()


def _reset(half: _Half, code: int) -> None:
    """Its peer has given up on this stream."""
    half.end.forget(half.id)
    if (other := half.other) is None:
        return
    if other.ends and code == ErrorCodes.NO_ERROR:
        # A server may do so to stop an upload that it has answered. The answer still has to arrive.
        other.resets = code
        other.end.wake()
    else:
        other.end.reset(other.id, code)
