"""An HTTP proxy in front of the S3 server, through which a test makes the store misbehave."""

import contextlib
import dataclasses
import http.client
import http.server
import threading
import time
from typing import NamedTuple

import s3server

CONDITIONS = "if-match", "if-none-match"


@dataclasses.dataclass
class Request:
    method: str
    path: str
    headers: dict
    body: bytes

    @property
    def conditional(self):
        return self.method == "PUT" and any(name in self.headers for name in CONDITIONS)


class Answer(NamedTuple):
    status: int
    body: bytes = b""
    headers: tuple = ()


def error(status, code, message=""):
    return Answer(status, f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode())


class Proxy:
    """`handle(request)` gives the answer, or None to drop the connection. At first it is `forward`."""

    def __init__(self, server):
        self._upstream = server
        self.handle = self.forward
        self.requests = []
        self.released = threading.Event()
        self._server = _Server(("127.0.0.1", 0), _Handler)
        self._server.proxy = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"

    def forward(self, request):
        connection = http.client.HTTPConnection("127.0.0.1", self._upstream.port, timeout=60)
        with contextlib.closing(connection):
            connection.request(request.method, request.path, request.body, request.headers)
            answer = connection.getresponse()
            return Answer(answer.status, answer.read(), tuple(answer.getheaders()))

    def forward_without(self, request, *names):
        if request.conditional:
            # The conditions are among the signed headers.
            kept = {name: request.headers[name] for name in {*CONDITIONS} - {*names} & {*request.headers}}
            signed = s3server.sign(
                request.headers["host"], self._upstream.keys, "PUT", request.path, request.body
            )
            request = dataclasses.replace(request, headers=kept | signed)
        return self.forward(request)

    def hang(self, request):
        self.released.wait()

    def once(self, matches, fault):
        """Let `fault` handle the next request that matches. The list gets that request."""
        met, turn = [], threading.Lock()

        def handle(request):
            if matches(request) and turn.acquire(blocking=False):
                met.append(request)
                return fault(request)
            return self.forward(request)

        self.handle = handle
        return met

    def allow_one_write_a_second(self):
        """To each object, as GCS and R2 do. The list gets the paths that were refused."""
        written, turn, refused = {}, threading.Lock(), []

        def handle(request):
            if request.method != "PUT":
                return self.forward(request)
            with turn:
                if time.monotonic() - written.get(request.path, -1) < 1:
                    refused.append(request.path)
                    return error(429, "TooManyRequests")
                answer = self.forward(request)
                if answer.status == 200:
                    written[request.path] = time.monotonic()
                return answer

        self.handle = handle
        return refused

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.released.set()
        self._server.shutdown()
        self._server.server_close()


class _Server(http.server.ThreadingHTTPServer):
    request_queue_size = 128


class _Handler(http.server.BaseHTTPRequestHandler):
    def _serve(self):
        headers = {name.lower(): value for name, value in self.headers.items()}
        body = self.rfile.read(int(headers.get("content-length", 0)))
        request = Request(self.command, self.path, headers, body)
        self.server.proxy.requests.append(request)
        with contextlib.suppress(OSError):  # either side may have given up
            answer = self.server.proxy.handle(request)
            if answer is None:
                return
            self.send_response_only(answer.status)
            for name, value in answer.headers:
                if name.lower() not in ("content-length", "transfer-encoding", "connection"):
                    self.send_header(name, value)
            self.send_header("Content-Length", len(answer.body))
            self.end_headers()
            self.wfile.write(answer.body)

    do_GET = do_PUT = do_POST = do_DELETE = _serve
