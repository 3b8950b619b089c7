"""Servers to run in a Sandbox, and ways to reach them from here."""

import http.client
import socket
import struct
import threading
import urllib.parse

from cluster import support

# Sends back what it gets while it gets it, and a last word when that has ended.
ECHO = """
import socket, socketserver, sys
class Echo(socketserver.BaseRequestHandler):
    def handle(self):
        while data := self.request.recv(1 << 16):
            self.request.sendall(data)
        self.request.sendall(b"bye")
class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    address_family = socket.AF_INET6 if ":" in sys.argv[1] else socket.AF_INET
server = Server((sys.argv[1], int(sys.argv[2])), Echo)
print("up", flush=True)
server.serve_forever()
"""
# Shows each request's headers and body.
WEB = """
import http.server, sys
class Show(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    def do_GET(self):
        body = f"{self.path}\\n{self.headers}".encode()
        body += self.rfile.read(int(self.headers["Content-Length"] or 0))
        self.send_response(200)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body)
    do_POST = do_GET
server = http.server.ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Show)
print("up", flush=True)
server.serve_forever()
"""


def serve(box, script, *arguments):
    server = box.start(["python3", "-c", script, *map(str, arguments)], detach=True)
    assert next(iter(server.output(follow=True))).text.startswith("up")
    return server


def free():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def dial(port):
    def attempt():
        try:
            return socket.create_connection(("127.0.0.1", port), timeout=support.PATIENCE)
        except ConnectionRefusedError:
            return None

    return support.eventually(attempt)


def through_socks(proxy, host, port):
    connection = dial(proxy)
    connection.sendall(b"\5\1\0")
    assert connection.recv(2) == b"\5\0"
    connection.sendall(b"\5\1\0\3" + bytes([len(host)]) + host.encode() + struct.pack("!H", port))
    connection.recv(10, socket.MSG_WAITALL)
    return connection


def exchange(connection, data):
    """All that comes back."""

    def send():
        try:
            connection.sendall(data)
            connection.shutdown(socket.SHUT_WR)
        except OSError:
            pass  # it was refused, which shows in what comes back

    with connection, connection.makefile("rb") as answer:
        (sender := threading.Thread(target=send)).start()
        try:
            return answer.read()
        except ConnectionResetError:
            return b""
        finally:
            sender.join()


def ask(url, path="/", body=None, **headers):
    """With the Host and the cookie that the address calls for, unless others are given."""
    parts = urllib.parse.urlsplit(url)
    headers = {"Host": parts.netloc, "Cookie": parts.query} | {
        k.replace("_", "-"): v for k, v in headers.items()
    }
    connection = http.client.HTTPConnection("127.0.0.1", parts.port, timeout=support.PATIENCE)
    try:
        connection.request("POST" if body else "GET", path, body, headers)
        answer = connection.getresponse()
        return answer.status, answer.read()
    finally:
        connection.close()


def assert_guarded(url, *paths):
    port = urllib.parse.urlsplit(url).port
    strangers = [
        {"Cookie": ""},
        {"Cookie": "sandgate-token=guess"},
        {"Host": f"127.0.0.1:{port}"},
        {"Host": f"rebound.example:{port}"},
        {"Origin": "http://other.example"},
        {"Origin": f"http://localhost:{port}"},
        {"Origin": "null"},
        {"Sec_Fetch_Site": "same-site"},
    ]
    for path in paths:
        assert ask(url, path)[0] == 200
        for headers in strangers:
            status, body = ask(url, path, **headers)
            assert (status, len(body) < 100) == (403, True), headers
