"""Firewall rules on the nodes, and a relay that they can put in front of the S3 server."""

import contextlib
import http.client
import http.server
import re
import threading
import time

from cluster import support

TABLE = "inet fault_suite"


@contextlib.contextmanager
def firewall(nodes, *chains):
    body = "".join(f"chain c{index} {{\n{chain}\n}}\n" for index, chain in enumerate(chains))
    try:
        for node in nodes:
            support.on_node(node, "nft -f -", stdin=f"table {TABLE} {{\n{body}}}\n")
        yield
    finally:
        for node in nodes:
            support.on_node(node, f"nft delete table {TABLE}", check=False)


def packets_stopped(node):
    return sum(
        map(int, re.findall(r"packets (\d+)", support.on_node(node, f"nft list table {TABLE}").stdout))
    )


def cut(node):
    return firewall(
        [node],
        "type filter hook prerouting priority -300; iifname eth0 counter drop",
        "type filter hook postrouting priority 300; oifname eth0 counter drop",
    )


def refusal(store):
    return f"type filter hook forward priority -10; tcp dport {store.port} counter reject with tcp reset"


@contextlib.contextmanager
def relayed(nodes, store, choose):
    """Send the nodes' requests for the store through a relay. Yields what it has done, as a growing list.

    `choose()` says what that is for each request: `pass`, `delay`, `refuse`, `drop` or `drop-answer`.
    """
    with _Relay((store.hostname, 0), _Handler) as relay:
        relay.store, relay.choose, relay.done = store, choose, []
        threading.Thread(target=relay.serve_forever, args=(0.05,), daemon=True).start()
        detour = (
            f"type nat hook prerouting priority -110; ip daddr {store.hostname} tcp dport {store.port} "
            f"dnat ip to {store.hostname}:{relay.server_port}"
        )
        try:
            # The refusal ends the connections that were open before, which would pass the relay by.
            with firewall(nodes, detour, refusal(store)):
                yield relay.done
        finally:
            relay.shutdown()


class _Relay(http.server.ThreadingHTTPServer):
    request_queue_size = 128


class _Handler(http.server.BaseHTTPRequestHandler):
    def _serve(self):
        treatment = self.server.choose()
        with contextlib.suppress(OSError, http.client.HTTPException):  # either side may have given up
            body = self.rfile.read(int(self.headers.get("content-length", 0)))
            if treatment == "delay":
                time.sleep(0.5)
            if treatment == "refuse":
                error = b"<Error><Code>SlowDown</Code></Error>"
                self._answer(503, [("Content-Length", len(error))], error)
            elif treatment != "drop":
                answer = self._forward(body)
                if treatment != "drop-answer":
                    self._answer(*answer)
            self.server.done.append(treatment)

    def _forward(self, body):
        with contextlib.closing(http.client.HTTPConnection(self.server.store.netloc, timeout=60)) as store:
            store.request(self.command, self.path, body, dict(self.headers))
            answer = store.getresponse()
            return answer.status, answer.getheaders(), answer.read()

    def _answer(self, status, headers, body):
        self.send_response_only(status)
        for name, value in headers:
            if name.lower() not in ("transfer-encoding", "connection"):
                self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = _serve
