"""One user's way to one API server, from any thread and any event loop."""

import asyncio
import contextlib
import io
import json
import re
import time
import urllib.parse
from collections.abc import AsyncIterable, Awaitable, Callable, Mapping, Sequence
from typing import TypeVar

import aiohttp
import yarl

from sandgate import names
from sandgate.client import _tasks, errors
from sandgate.client._http import kubeconfig, proxy
from sandgate.client._http.response import Response
from sandgate.client._http.session import Login, Session
from sandgate.client._log import logger
from sandgate.client._text import Json

T = TypeVar("T")
_STARTING_SECONDS = 10
Value = str | bytes | int | Sequence[str | bytes] | None
Query = Mapping[str, Value]
# A function, since a body is sent again after a new login.
Body = bytes | Callable[[], AsyncIterable[bytes]]

OBJECTS, DATA, CORE = f"/apis/{names.API_VERSION}", f"/apis/{names.DATA_API_VERSION}", "/api/v1"
_KINDS = {403: errors.Forbidden, 404: errors.NotFound, 409: errors.Conflict}
_CHECK = "check `kubeconfig=` and `context=`"


def path(api: str, namespace: str, *parts: str) -> str:
    for part in (namespace, *parts):
        if not isinstance(part, str) or part in ("", ".", ".."):
            raise errors.InvalidArgument(f"{part!r} is not a name; give one such as fix-login")
    quoted = (urllib.parse.quote(part, "", errors="surrogateescape") for part in (namespace, *parts))
    return f"{api}/namespaces/{'/'.join(quoted)}"


def api_error(message: str, *, code: int, reason: str | None = None) -> errors.ApiError:
    return _KINDS.get(code, errors.ApiError)(message, code=code, reason=reason)


class Connection:
    def __init__(
        self, context: kubeconfig.Context, *, as_user: str | None, interactive: bool, retry_timeout: float
    ) -> None:
        self._context, self._interactive = context, interactive
        self.server: str = context.cluster["server"].rstrip("/")
        self.retry_timeout = retry_timeout
        # How long a request may go without a byte, unless it says otherwise.
        self.silence = 30.0
        self.has_answered = False
        self._lost_at: float | None = None
        # What has to end before the connections do, such as commands that are running.
        self.on_close: set[Callable[[], Awaitable[object]]] = set()
        self._closed = False
        self._sessions: dict[asyncio.AbstractEventLoop, Session] = {}
        self._impersonation = [("Impersonate-User", as_user)] if as_user else _impersonation(context.user)
        through = proxy.choose(urllib.parse.urlsplit(self.server), context.cluster.get("proxy-url"))
        self._route: Json = {
            "proxy": through.geturl() if through else None,
            "server_hostname": context.cluster.get("tls-server-name") or None,
        }

    async def open(
        self,
        method: str,
        path: str,
        query: Query | None = None,
        *,
        headers: Mapping[str, str] | None = None,
        body: Body = b"",
        silence: float | None = None,
        pooled: bool = True,
    ) -> Response:
        """One attempt, up to a successful answer's headers. Parameters that are None are left out."""
        url, silence = self._url(path, query), silence or self.silence

        def send(login: Login) -> Awaitable[aiohttp.ClientResponse]:
            return (login.transport.pooled if pooled else login.transport.unpooled).request(
                method,
                url,
                headers=self._headers(login, headers or {}),
                data=_payload(body),
                allow_redirects=False,
                **self._route,
            )

        return Response(await self._attempt(send, silence), silence=silence)

    async def json(
        self, method: str, path: str, query: Query | None = None, *, body: Json | None = None
    ) -> Json:
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Accept": "application/json", "Content-Type": kind}
        try:
            data = b"" if body is None else json.dumps(body, allow_nan=False).encode()
        except (TypeError, ValueError) as error:
            raise errors.InvalidArgument(f"{error}; give strings, numbers, lists and dicts") from error
        with await self.open(method, path, query, headers=headers, body=data) as response:
            answer = await response.whole()
        try:
            return dict(json.loads(answer))
        except (RecursionError, TypeError, ValueError) as error:
            raise errors.ConfigError(f"that server is no Kubernetes cluster; {_CHECK}") from error

    async def websocket(self, path: str, query: Query, *, protocol: str) -> aiohttp.ClientWebSocketResponse:
        url = self._url(path, query)

        def send(login: Login) -> Awaitable[aiohttp.ClientWebSocketResponse]:
            return login.transport.unpooled.ws_connect(
                url,
                headers=self._headers(login, {}),
                protocols=[protocol],
                timeout=aiohttp.ClientWSTimeout(ws_close=1),
                **self._route,
            )

        socket = await self._attempt(send, self.silence)
        if socket.protocol != protocol:
            await socket.close()
            raise errors.Error(
                f"the cluster, or a proxy, does not speak {protocol}; use kubectl", reason="Unsupported"
            )
        return socket

    def require_open(self) -> None:
        if self._closed:
            raise errors.Error("the client is closed; make a new one", reason="Closed")

    async def close(self) -> None:
        try:
            if self.on_close:
                ending = asyncio.gather(*(end() for end in self.on_close.copy()), return_exceptions=True)
                await _tasks.clean_up(ending, what="end what the client had started")
        finally:
            self._closed, sessions, self._sessions = True, self._sessions, {}
            for loop, session in sessions.items():
                if loop is not asyncio.get_running_loop() and loop.is_running():
                    asyncio.run_coroutine_threadsafe(session.close(), loop)
            if own := sessions.get(asyncio.get_running_loop()):
                await _tasks.clean_up(own.close(), what="close the connections")

    def _session(self) -> Session:
        """aiohttp's connections belong to one loop, so each loop gets its own."""
        self.require_open()
        loop = asyncio.get_running_loop()
        if loop not in self._sessions:
            for other in filter(lambda each: each.is_closed(), self._sessions.copy()):
                self._sessions.pop(other, None)
            options = {
                "trust_env": False,
                "timeout": aiohttp.ClientTimeout(),
                "cookie_jar": aiohttp.DummyCookieJar(),
                "skip_auto_headers": ["Accept-Encoding"],
                "max_field_size": 1 << 16,
                "read_bufsize": 1 << 18,
                "middlewares": [_Judge(self.server, self._context.name)],
            }
            self._sessions[loop] = Session(self._context, options, interactive=self._interactive)
        return self._sessions[loop]

    async def _attempt(self, send: Callable[[Login], Awaitable[T]], seconds: float) -> T:
        session, refused = self._session(), None
        while True:
            login = await session.login(refused=refused)
            self.require_open()
            try:
                async with asyncio.timeout(seconds):
                    answer = await send(login)
            except errors.ApiError as error:
                self.has_answered = True
                if self._may_be_starting(error):
                    await asyncio.sleep(0.25)
                    continue
                if error.code != 401 or refused:
                    raise
                refused = login  # a token can expire, or be revoked, at any time
            except errors.Unreachable:
                self._lost_at = time.monotonic()
                raise
            except (aiohttp.ClientError, OSError) as error:
                self._lost_at = time.monotonic()
                raise _unreachable(self.server, error) from error
            else:
                self.has_answered = True
                return answer

    def _may_be_starting(self, error: errors.ApiError) -> bool:
        """An API server that has just started forbids everything, until it has read its roles."""
        recent = self._lost_at is not None and time.monotonic() - self._lost_at < _STARTING_SECONDS
        return recent and error.code == 403 and " is forbidden: User " in str(error)

    def _url(self, path: str, query: Query | None) -> yarl.URL:
        stated = {
            key: str(value).lower() if isinstance(value, bool) else value
            for key, value in (query or {}).items()
            if value is not None
        }
        asked = urllib.parse.urlencode(stated, True, quote_via=urllib.parse.quote, errors="surrogateescape")
        try:
            return yarl.URL(self.server + path + (f"?{asked}" if asked else ""), encoded=True)
        except ValueError as error:
            raise errors.ConfigError(f"{self.server} is not a server's address; {_CHECK}") from error

    def _headers(self, login: Login, own: Mapping[str, str]) -> list[tuple[str, str]]:
        headers = [("User-Agent", "sandgate"), *own.items(), *self._impersonation]
        headers += [("Authorization", login.authorization)] if login.authorization else []
        for name, value in headers:
            if not value.isprintable():
                raise errors.ConfigError(
                    f"{name} holds a control character; check `as_user=` and the kubeconfig"
                )
        return headers


class _Judge:
    """Turns failures into our errors before aiohttp sees them.

    It would drop the body of a refused upgrade, and repeat a broken PUT without a word. A caller has to know
    that a request may have arrived.
    """

    def __init__(self, server: str, context: str) -> None:
        self._server, self._context = server, context

    async def __call__(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        try:
            response = await send(request)
        except (aiohttp.ClientError, OSError) as error:
            raise _unreachable(self._server, error) from error
        if response.status >= 300:
            with contextlib.closing(response):
                said = bytearray()
                with contextlib.suppress(aiohttp.ClientError):
                    while len(said) < 1 << 20 and (more := await response.content.readany()):
                        said += more
            raise self._refusal(response, said.decode(errors="replace").strip())
        for header in response.headers.getall("Warning", ()):
            for quoted in re.findall(r'299 \S+ "((?:[^"\\]|\\.)*)"', header):
                logger.warning("%s", re.sub(r"\\(.)", r"\1", quoted))
        return response

    def _refusal(self, response: aiohttp.ClientResponse, said: str) -> errors.ApiError:
        code, reason = response.status, None
        try:
            status = json.loads(said)
            said, reason = status["message"].rpartition("denied the request: ")[2], status.get("reason")
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
            hint = "is Sandgate installed?" if code == 404 else "try again, or check `context=`"
            said = f"the cluster answered {code} ({said[:200] or response.reason}); {hint}"
        if code == 401:
            said = f"the cluster does not accept the credentials of context {self._context}; log in again"
        elif "failed calling webhook" in said:
            said = f"a webhook does not answer; try again, or ask the cluster's administrator ({said})"
        return api_error(said, code=code, reason=reason or (response.reason or "").replace(" ", ""))


def _payload(body: Body) -> object:
    if not isinstance(body, bytes):
        return body()
    # aiohttp warns of a large body that it cannot send in pieces.
    return io.BytesIO(body) if len(body) > 1 << 20 else body or None


def _unreachable(server: str, error: Exception) -> errors.Error:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        # Trying again does not mend a certificate.
        return errors.ConfigError(f"cannot reach {server} ({error.certificate_error}); {_CHECK}")
    # The text of the others can hold the proxy's URL, with its password.
    why = (
        error.message if isinstance(error, aiohttp.ClientResponseError) else getattr(error, "strerror", None)
    )
    return errors.Unreachable(f"cannot reach {server} ({why or str(error) or 'timed out'}); {_CHECK}")


def _impersonation(user: Json) -> list[tuple[str, str]]:
    stated = [("User", user.get("as")), ("Uid", user.get("as-uid"))]
    stated += [("Group", group) for group in user.get("as-groups") or ()]
    for key, values in (user.get("as-user-extra") or {}).items():
        stated += [(f"Extra-{urllib.parse.quote(key, safe='')}", value) for value in values]
    return [(f"Impersonate-{name}", value) for name, value in stated if value]
