"""Requests to the API server. Whatever goes wrong leaves here as a Failure."""

import contextlib
import http.client
import io
import json
import pathlib
import re
import socket
import ssl
import tempfile
import urllib.parse
from collections.abc import Callable, Iterable, Iterator, Mapping

from sandgate_cli import text
from sandgate_cli.failure import Failure, Rejected, Unreachable
from sandgate_cli.kube import config, credentials, proxy
from sandgate_cli.kube.answer import Answer

Response = http.client.HTTPResponse
# A function, since a body is sent again after a new login. An OSError from it counts as the network's.
Body = bytes | Callable[[], Iterable[bytes]]
INTERRUPTIONS = OSError, http.client.HTTPException


class Server:
    def __init__(self, context: config.Context, *, user: str | None, may_ask: bool) -> None:
        self._context, self._may_ask = context, may_ask
        self._url = urllib.parse.urlsplit(context.cluster["server"])
        if self._url.scheme not in ("http", "https"):
            self._url = urllib.parse.urlsplit(f"https://{context.cluster['server']}")
        self._proxy = proxy.choose(self._url, context.cluster.get("proxy-url"))
        self._impersonation = [("Impersonate-User", user)] if user else _impersonation(context.user)
        self._log_in()

    @contextlib.contextmanager
    def request(
        self, method: str, path: str, headers: Mapping[str, str], body: Body = b"", *, timeout: float
    ) -> Iterator[tuple[Response, socket.socket]]:
        """A successful response, and the connection that it came on."""
        with self._reaching(), self._exchange(method, path, headers, body, timeout) as opened:
            yield opened

    @contextlib.contextmanager
    def stream(
        self, method: str, path: str, headers: Mapping[str, str], body: Body = b"", *, timeout: float
    ) -> Iterator[Answer]:
        """As `request`, but the caller's own OSErrors, such as a full disk, stay what they are."""
        with self._exchange(method, path, headers, body, timeout) as (response, link):
            yield Answer(response, link)

    @contextlib.contextmanager
    def _exchange(
        self, method: str, path: str, headers: Mapping[str, str], body: Body, timeout: float
    ) -> Iterator[tuple[Response, socket.socket]]:
        for may_retry in (True, False):
            with contextlib.ExitStack() as held:
                with self._reaching():
                    link = held.enter_context(self._connect(timeout))
                    response = held.enter_context(self._send(link, method, path, headers, body))
                    if response.status == 401 and may_retry:
                        self._log_in()  # a token can expire during a long wait
                        continue
                    if response.status >= 300:
                        raise self._rejection(response)
                _pass_on_warnings(response)
                yield response, link
                return

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except INTERRUPTIONS as error:
            why = getattr(error, "strerror", None) or error
            # Trying again does not mend a certificate.
            kind = Failure if isinstance(error, ssl.SSLCertVerificationError) else Unreachable
            raise kind(
                f"cannot reach {self._url.geturl()} ({why}); check --kubeconfig and --context"
            ) from error

    def _log_in(self) -> None:
        try:
            found = credentials.obtain(self._context, may_ask=self._may_ask)
            self._tls = _tls(self._context.cluster, found) if self._url.scheme == "https" else None
            # As with kubectl, a token never travels in the clear.
            self._authorization = found.authorization if self._tls else None
        except (OSError, ValueError) as error:
            raise Failure(f"cannot use the credentials in {self._context.files}: {error}") from error

    def _connect(self, timeout: float) -> socket.socket:
        host, port = self._url.hostname or "", self._url.port or (443 if self._tls else 80)
        if self._proxy:
            route = http.client.HTTPConnection(self._proxy.hostname or "", self._proxy.port, timeout)
            login = [
                urllib.parse.unquote(each or "") for each in (self._proxy.username, self._proxy.password)
            ]
            route.set_tunnel(
                host, port, {"Proxy-Authorization": credentials.basic(*login)} if login[0] else {}
            )
        else:
            route = http.client.HTTPConnection(host, port, timeout)
        route.connect()
        link: socket.socket = route.sock
        name = self._context.cluster.get("tls-server-name") or host
        return self._tls.wrap_socket(link, server_hostname=name) if self._tls else link

    def _send(
        self, link: socket.socket, method: str, path: str, headers: Mapping[str, str], body: Body
    ) -> Response:
        exchange = http.client.HTTPConnection(self._url.netloc)
        exchange.sock = link
        exchange.putrequest(method, self._url.path.rstrip("/") + path)
        login = [("Authorization", self._authorization)] if self._authorization else []
        own = {"User-Agent": "sandgate"}
        if isinstance(body, bytes):
            own["Content-Length"] = str(len(body))
        elif "Content-Length" not in headers:
            own["Transfer-Encoding"] = "chunked"
        for name, value in (*own.items(), *headers.items(), *login, *self._impersonation):
            if not value.isprintable():
                raise Failure(f"{name} holds a control character; check --as and the kubeconfig")
            exchange.putheader(name, value.encode())
        # A refusal can come, and the connection close, while the body is still going out.
        with contextlib.suppress(ConnectionError, ssl.SSLEOFError):
            exchange.endheaders(
                body if isinstance(body, bytes) else body(), encode_chunked="Transfer-Encoding" in own
            )
        response = Response(link, method=method)
        # What follows an upgrade's headers is another protocol's, and must not vanish into a buffer.
        raw = response.fp.detach()
        response.fp = raw  # type: ignore[assignment]
        response.begin()
        response.fp = io.BufferedReader(raw)
        return response

    def _rejection(self, response: Response) -> Rejected:
        said = response.read(1 << 20).decode(errors="replace").strip()
        try:
            said = json.loads(said)["message"].rpartition("denied the request: ")[2]
        except (KeyError, TypeError, ValueError):
            hint = "is Sandgate installed?" if response.status == 404 else "try again, or check --context"
            said = f"the cluster answered {response.status} ({said[:200] or response.reason}); {hint}"
        if response.status == 401:
            said = (
                f"the cluster does not accept the credentials of context {self._context.name}; log in again"
            )
        elif "failed calling webhook" in said:
            said = f"a webhook does not answer; try again, or ask the cluster's administrator ({said})"
        return Rejected(said, code=response.status)


def _pass_on_warnings(response: Response) -> None:
    said = response.getheader("Warning", "").encode("latin-1").decode(errors="replace")
    for quoted in re.findall(r'299 \S+ "((?:[^"\\]|\\.)*)"', said):
        text.warn(re.sub(r"\\(.)", r"\1", quoted))


def _impersonation(user: config.Json) -> list[tuple[str, str]]:
    stated = [("User", user.get("as")), ("Uid", user.get("as-uid"))]
    stated += [("Group", group) for group in user.get("as-groups") or ()]
    for key, values in (user.get("as-user-extra") or {}).items():
        stated += [(f"Extra-{urllib.parse.quote(key, safe='')}", value) for value in values]
    return [(f"Impersonate-{name}", value) for name, value in stated if value]


def _tls(cluster: config.Json, found: credentials.Credentials) -> ssl.SSLContext:
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if cluster.get("insecure-skip-tls-verify") is True:
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    elif authority := config.content(cluster, "certificate-authority"):
        tls.load_verify_locations(cadata=authority.decode("ascii", "ignore"))
    else:
        tls.load_default_certs()
    if found.certificate:
        # `ssl` takes a key only from a file. The directory is private, and gone at once.
        with tempfile.TemporaryDirectory() as directory:
            file = pathlib.Path(directory, "client.pem")
            file.write_bytes(found.certificate)
            tls.load_cert_chain(file)
    return tls
