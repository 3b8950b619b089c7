"""Passing HTTP/1 on. Each request is judged, and every message is written anew from what was parsed."""

import contextlib

import h11
import trio

from sandgate_agent.egress import limits, route, streams

_SHOWN_REASON = 400


class _End:
    """One of the two connections. What is put is sent in one piece, when there is nothing more to read."""

    def __init__(self, role: type[h11.CLIENT] | type[h11.SERVER], stream: trio.abc.Stream) -> None:
        self.stream = stream
        self.parser = h11.Connection(role, max_incomplete_event_size=limits.HEAD_BYTES)
        self._unsent: list[bytes] = []

    def put(self, event: h11.Event) -> None:
        self._unsent += self.parser.send_with_data_passthrough(event) or ()

    async def flush(self) -> None:
        if self._unsent:
            data, self._unsent = b"".join(self._unsent), []
            await self.stream.send_all(data)

    async def read(self) -> None:
        self.parser.receive_data(bytes(await self.stream.receive_some(streams.BLOCK)))

    async def switch_to(self, other: "_End") -> None:
        """Pass on whatever comes from now on."""
        await other.flush()
        if early := self.parser.trailing_data[0]:
            await other.stream.send_all(early)
        await streams.copy(self.stream, other.stream)

    @property
    def is_done(self) -> bool:
        return self.parser.our_state is self.parser.their_state is h11.DONE


async def serve(client: trio.abc.Stream, way: route.Route) -> None:
    relay = _Relay(client, way)
    async with trio.open_nursery() as nursery:
        await relay.pass_requests(nursery)
    await relay.finish()


class _Relay:
    """Requests and answers pass in two tasks, since a server may answer before it has the whole body."""

    def __init__(self, client: trio.abc.Stream, way: route.Route) -> None:
        self._client, self._way = _End(h11.SERVER, client), way
        self._server: _End | None = None
        self._request: h11.Request | None = None
        self._answered = trio.Event()
        self._stopped: route.Stopped | None = None

    async def pass_requests(self, nursery: trio.Nursery) -> None:
        try:
            await self._pass_requests(nursery)
        except route.Stopped as stopped:
            self._stopped = stopped
            nursery.cancel_scope.cancel()
        except h11.RemoteProtocolError as error:
            # The error's own text may quote a header.
            if self._client.parser.their_state is h11.ERROR and self._request is None:
                self._stopped = await self._way.refuse("it is not valid HTTP", status=error.error_status_hint)
                nursery.cancel_scope.cancel()
            else:
                raise trio.BrokenResourceError from None

    async def finish(self) -> None:
        client, stopped, request = self._client, self._stopped, self._request
        if stopped is not None:
            headers, body = stopped.answer(list(request.headers) if request else [])
            # Many clients show only this of an error.
            reason = str(stopped).encode("ascii", "backslashreplace")[:_SHOWN_REASON]
            client.put(
                h11.Response(
                    status_code=stopped.status, reason=reason, headers=[*headers, (b"connection", b"close")]
                )
            )
            if request is None or request.method != b"HEAD":
                client.put(h11.Data(data=body))
            client.put(h11.EndOfMessage())
            await client.flush()
        if isinstance(client.stream, trio.SSLStream):
            # Without TLS's own farewell, an answer that ends with its connection would look cut short.
            with trio.move_on_after(0.1), contextlib.suppress(*streams.BROKEN):
                await client.stream.unwrap()
        await self._way.client.linger()

    async def _pass_requests(self, nursery: trio.Nursery) -> None:
        client = self._client
        while True:
            event, server = client.parser.next_event(), self._server
            if isinstance(event, h11.Request):
                self._request, self._answered = event, trio.Event()
                passed = await self._screen(event)
                if server is None:
                    self._server = server = _End(h11.CLIENT, await self._way.stream())
                    nursery.start_soon(self._pass_answers, server, nursery.cancel_scope)
                server.put(passed)
            elif server is None:
                if event is not h11.NEED_DATA:
                    return None
                await client.read()
            elif isinstance(event, h11.Data):
                server.put(event)
            elif isinstance(event, h11.EndOfMessage):
                # Trailers are dropped: some servers take them for headers, which have been judged already.
                server.put(h11.EndOfMessage())
                self._start_next(server)
            elif client.parser.their_state is h11.SWITCHED_PROTOCOL:
                return await client.switch_to(server)
            else:
                try:
                    await server.flush()
                except streams.BROKEN:
                    return None  # its answer may say why it stopped reading
                if event is h11.PAUSED:
                    await self._answered.wait()
                elif event is h11.NEED_DATA:
                    await client.read()
                elif self._request is None:
                    return nursery.cancel_scope.cancel()
                else:
                    return streams.tcp_of(server.stream).send_eof()

    async def _screen(self, request: h11.Request) -> h11.Request:
        named = dict(request.headers)
        if b"content-length" in named and b"transfer-encoding" in named:
            raise await self._way.refuse(
                "a request has both Content-Length and Transfer-Encoding", status=400
            )
        # After an upgrade to anything else, such as to HTTP/2, there would be requests that nobody judges.
        dropped = (
            () if named.get(b"upgrade", b"").lower() == b"websocket" else (b"upgrade", b"http2-settings")
        )
        headers = [each for each in request.headers.raw_items() if each[0].lower() not in dropped]
        if sum(name.lower() == b"upgrade" for name, _ in headers) > 1:
            raise await self._way.refuse("a request has Upgrade twice", status=400)
        passed = await self._way.screen(
            route.Request(request.method, request.target, named.get(b"host"), headers)
        )
        added = [] if b"host" in named else [(b"Host", (self._way.name or "").encode())]
        added += [passed.credential] if passed.credential else []
        return h11.Request(method=request.method, target=passed.target, headers=[*passed.headers, *added])

    async def _pass_answers(self, server: _End, whole: trio.CancelScope) -> None:
        try:
            await self._pass_answers_until_closed(server)
        except (h11.ProtocolError, *streams.BROKEN):
            if self._client.parser.our_state is not h11.IDLE:
                # The client must not take half an answer for all of it.
                raise trio.BrokenResourceError from None
        if self._client.parser.our_state is not h11.SWITCHED_PROTOCOL:
            whole.cancel()

    async def _pass_answers_until_closed(self, server: _End) -> None:
        client = self._client
        while True:
            event = server.parser.next_event()
            if isinstance(event, h11.InformationalResponse | h11.Response):
                headers = list(event.headers.raw_items())
                if event.http_version < b"1.1":
                    headers.append((b"Connection", b"close"))
                client.put(type(event)(status_code=event.status_code, reason=event.reason, headers=headers))
                if event.status_code == 101:
                    self._answered.set()
                    return await server.switch_to(client)
            elif isinstance(event, h11.Data):
                client.put(event)
            elif isinstance(event, h11.EndOfMessage):
                takes_trailers = client.parser.their_http_version == b"1.1"
                client.put(event if takes_trailers else h11.EndOfMessage())
                await client.flush()
                if h11.MUST_CLOSE in (client.parser.our_state, server.parser.their_state):
                    return None
                self._start_next(server)
            elif event is h11.NEED_DATA:
                await client.flush()
                await server.read()
            else:
                return await client.flush()

    def _start_next(self, server: _End) -> None:
        if self._client.is_done and server.is_done:
            self._client.parser.start_next_cycle()
            server.parser.start_next_cycle()
            self._request = None
            self._answered.set()
