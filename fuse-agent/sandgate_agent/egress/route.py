"""One connection's verdicts, and its way out. It leads to one name, which is judged before it is resolved."""

import dataclasses
import json
import re
import urllib.parse
from collections.abc import Sequence

import trio

from sandgate.egress import host_names, policy, types
from sandgate_agent.egress import dialling, messages, reporting, streams

Headers = list[tuple[bytes, bytes]]

_SHOWN_PATH = 1024
_METHOD = re.compile(rb"[-A-Za-z_]{1,32}")
_TARGET = re.compile(rb"/[!-~]*|\*")


class Stopped(Exception):
    """A connection or a request does not go on. It has been audited, and this is what its client is told."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status

    def answer(self, request_headers: Headers) -> tuple[Headers, bytes]:
        """As JSON for a client that asks for it: npm and most SDKs show an error only in that form."""
        wants_json = any(name.lower() == b"accept" and b"json" in value for name, value in request_headers)
        body = (json.dumps({"error": str(self)}) if wants_json else str(self)).encode() + b"\n"
        kind = b"application/json" if wants_json else b"text/plain"
        return [(b"content-type", kind), (b"content-length", b"%d" % len(body))], body


@dataclasses.dataclass
class Workspace:
    """One workspace as its connections see it. The rules and credentials change under them."""

    name: str
    dialler: dialling.Dialler
    reporter: reporting.Reporter
    rules: policy.Policy
    given: messages.Workspace


@dataclasses.dataclass(frozen=True)
class Request:
    method: bytes
    # As in HTTP/1.1's first line, and its `Host`.
    target: bytes
    authority: bytes | None
    headers: Headers


@dataclasses.dataclass(frozen=True)
class Passed:
    """What is sent on in place of the request's own target and headers."""

    target: bytes
    headers: Headers
    credential: tuple[bytes, bytes] | None = dataclasses.field(default=None, repr=False)


class Route:
    def __init__(
        self, workspace: Workspace, client: streams.Tcp, *, address: str, port: int, name: str | None
    ) -> None:
        """`name` is the one that was looked up to get `address`, if any was."""
        self.name, self.port, self.address, self.client = name, port, address, client
        self.is_tls = self.was_refused = False
        # The entry under which it was let out.
        self.admitted: types.Host | None = None
        self._workspace, self._client_port = workspace, client.socket.getpeername()[1]
        self._conflict: policy.Verdict | None = None
        self._socket: streams.Tcp | None = None
        self._stream: trio.abc.Stream | None = None
        self._failure: Stopped | None = None

    @property
    def verdict(self) -> policy.Verdict:
        if self._conflict or self.name is None:
            return self._conflict or policy.Verdict(
                f"{self.address} is in none of the template's `cidrs`; use a host's name"
            )
        return self._workspace.rules.on_connection(self.name, self.port)

    @property
    def is_outdated(self) -> bool:
        """Whether the rules under which it was let out have changed."""
        return self.admitted is not None and self.verdict != policy.Verdict(None, host=self.admitted)

    def claim(self, raw: bytes, *, by: str) -> None:
        """The client has named its host. All names that it gives must be the same."""
        name, rules = host_names.canonical(raw), self._workspace.rules
        if name is None:
            if self.name is not None or raw.strip(b"[]") != self.address.encode():
                self._conflict = policy.Verdict(f"its {by}, {host_names.shown(raw)}, is not a host name")
        elif self.name is None:
            self.name = name
        elif name != self.name and self.verdict.refusal is None:
            self._conflict = rules.on_name(self.name).refused(
                f"its {by} is {name}, on a connection to {self.name}"
            )
        elif name != self.name and rules.on_name(name).refusal:
            # The name that was looked up is only a guess at what was typed.
            self.name = name

    async def refuse(self, why: str | None = None, *, status: int = 403) -> Stopped:
        """Audit the connection as refused: by the rules, or else for this reason."""
        verdict = self.verdict
        return await self._stop(self._event("connect", verdict, refusal=verdict.refusal or why), status)

    async def socket(self) -> streams.Tcp:
        """The connection to the host, which is made once. Raises Stopped."""
        if self._failure is not None:
            raise self._failure
        if self._socket is None:
            verdict = self.verdict
            if verdict.refusal or verdict.host is None or self.name is None:
                raise await self.refuse()
            self.admitted = verdict.host
            try:
                self._socket, address = await self._workspace.dialler.connect(
                    self.name, self.port, verdict.host
                )
            except dialling.Refused as error:
                self._failure = await self.refuse(str(error))
                raise self._failure from None
            except dialling.Unreachable as error:
                raise await self._fail(error) from None
            await self._workspace.reporter.report(self._event("connect", verdict, address=address))
        return self._socket

    async def secure(self, protocols: Sequence[str]) -> str | None:
        """Start verified TLS to the host. Returns the protocol that it chose. Raises Stopped."""
        connection = await self.socket()
        try:
            self._stream = stream = await self._workspace.dialler.secure(
                connection, self.name or "", protocols
            )
        except dialling.Unreachable as error:
            raise await self._fail(error) from None
        chosen: str | None = stream.selected_alpn_protocol()
        return chosen

    async def stream(self) -> trio.abc.Stream:
        """Where requests go. Raises Stopped."""
        connection = await self.socket()
        if self._stream is None and self.is_tls:
            raise await self.refuse("the rules changed while it was being opened; try again")
        return self._stream or connection

    async def screen(self, request: Request) -> Passed:
        """Judge and audit a request. Raises Stopped."""
        target, why = self._read_target(request)
        path, verdict = target.partition(b"?")[0], self.verdict
        method, host = host_names.shown(request.method, most=32), verdict.host
        why = verdict.refusal or why
        if host and not why:
            why = policy.request_refusal(host, method, path, (name for name, _ in request.headers))
        credential = host.credential if host and self.is_tls else None
        if host and credential and not why:
            why = self._workspace.given.credentials.faults.get(host.name)
        scheme, usual_port = ("https", 443) if self.is_tls else ("http", 80)
        place = self._place + (f":{self.port}" if self.port != usual_port else "")
        url = f"{scheme}://{place}{host_names.shown(path, most=_SHOWN_PATH) if path.startswith(b'/') else ''}"
        if why or host is None:
            raise await self._stop(self._event("request", verdict, method=method, url=url, refusal=why), 403)
        # Taken before anything else can run, and so under the rules that have just been asked.
        value = self._workspace.given.credentials.values[host.name] if credential else b""
        await self.stream()
        event = self._event(
            "request", verdict, method=method, url=url, credential=credential.secret if credential else None
        )
        await self._workspace.reporter.report(event)
        if credential is None:
            return Passed(target, request.headers)
        header = credential.header.encode()
        kept = [each for each in request.headers if each[0].lower() != header.lower()]
        return Passed(target, kept, (header, value))

    def reset(self) -> None:
        for each in filter(None, (self._socket, self.client)):
            each.reset()

    def close(self) -> None:
        for each in filter(None, (self._socket, self.client)):
            each.socket.close()

    def _read_target(self, request: Request) -> tuple[bytes, str | None]:
        """Claim each host that the request names. Returns its path and query, and what is wrong with it."""
        target, authorities = request.target, [] if request.authority is None else [request.authority]
        if request.method == b"CONNECT":
            return b"", None
        if absolute := re.fullmatch(rb"(?i:https?)://([^/?#]*)(.*)", target, re.DOTALL):
            authorities.append(absolute[1])
            target = absolute[2] if absolute[2].startswith(b"/") else b"/" + absolute[2]
        why = None
        for raw, port in map(host_names.split_port, authorities):
            self.claim(raw.rpartition(b"@")[2], by="Host")
            if port not in (None, self.port) or b"@" in raw:
                why = f"its Host is not {self._place}:{self.port}"
        if not (_METHOD.fullmatch(request.method) and _TARGET.fullmatch(target)):
            target, why = (
                urllib.parse.quote_from_bytes(target, safe="/?%").encode(),
                "its method or path is malformed",
            )
        return target, why

    @property
    def _place(self) -> str:
        return self.name or (f"[{self.address}]" if ":" in self.address else self.address)

    def _event(
        self, operation: messages.Operation, verdict: policy.Verdict, **more: str | None
    ) -> messages.Event:
        return messages.Event(
            workspace=self._workspace.name,
            operation=operation,
            host=self._place,
            port=self.port,
            layer=verdict.layer,
            rule=verdict.rule,
            **more,
        )

    async def _stop(self, event: messages.Event, status: int) -> Stopped:
        self.was_refused = True
        await self._workspace.reporter.report(event, client_port=self._client_port)
        return Stopped(
            status, f"Sandgate refused {event.url or f'{event.host}:{event.port}'}: {event.refusal}"
        )

    async def _fail(self, error: dialling.Unreachable) -> Stopped:
        self._failure = Stopped(502, f"Sandgate cannot reach {self._place}:{self.port}: {error}")
        await self._workspace.reporter.report(self._event("connect", self.verdict, error=str(error)))
        return self._failure
