"""Just enough of an API server, on loopback, with a script in place of the operator."""

import copy
import datetime
import http.server
import json
import ssl
import urllib.parse

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

TLS_NAME = "api.test"


def certificate():
    """A self-signed certificate and its key, in PEM."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string(f"CN={TLS_NAME}"), datetime.timedelta(days=1)
    made = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    made = made.add_extension(x509.SubjectAlternativeName([x509.DNSName(TLS_NAME)]), critical=False)
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return made.sign(key, hashes.SHA256()).public_bytes(pem), private


def state(reason, message="", **status):
    ready = {"type": "Ready", "status": str(reason == "Ready"), "reason": reason, "message": message}
    return status | {"conditions": [ready | {"observedGeneration": 1}]}


class ApiServer(http.server.ThreadingHTTPServer):
    # Past the default of 5, a connection waits a second for its next attempt.
    request_queue_size = 128

    def __init__(self, pem):
        super().__init__(("127.0.0.1", 0), Handler)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(pem)
        tls.load_verify_locations(pem)
        tls.verify_mode = ssl.CERT_OPTIONAL
        self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.url = f"https://127.0.0.1:{self.server_port}"
        self.objects, self.requests, self.expired = {}, [], set()
        # What watchers see next: a status, a function of the object that gives one, or None for a hang-up.
        self.script = []

    def add(self, plural, name, spec=None, status=None, *, namespace="team", **meta):
        meta |= {"name": name, "namespace": namespace, "uid": name, "resourceVersion": "1", "generation": 1}
        meta["creationTimestamp"] = "2020-01-01T00:00:00Z"
        item = {"metadata": meta, "spec": spec or {}, "status": status or {}}
        self.objects[namespace, plural, name] = item
        return item

    def spec(self, name, plural="sandboxes"):
        return self.objects["team", plural, name]["spec"]

    def names(self, plural):
        return [name for _, kind, name in self.objects if kind == plural]


class Handler(http.server.BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def answer(self, body, code=200):
        data = json.dumps(body).encode() + b"\n"
        self.send_response(code)
        self.send_header("Content-Length", len(data))
        self.end_headers()
        self.wfile.write(data)

    def serve(self):
        self.peer = isinstance(self.connection, ssl.SSLSocket) and self.connection.getpeercert()
        self.server.requests.append(self)
        url = urllib.parse.urlsplit(self.path)
        self.query = urllib.parse.parse_qs(url.query)
        body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "{}")
        if self.headers["Authorization"] in self.server.expired:
            return self.answer({"message": "Unauthorized"}, 401)
        if "/pods/" in url.path:
            return self.answer({"message": 'admission webhook "entry" denied the request: keep out'}, 403)
        match url.path.split("/")[4:]:
            case ["namespaces", namespace, plural, name]:
                return self.serve_one((namespace, plural, name), body)
            case ["namespaces", namespace, plural] if self.command == "POST":
                item = self.server.add(plural, spec=body["spec"], namespace=namespace, **body["metadata"])
                return self.answer(item)
            case ["namespaces", namespace, plural]:
                return self.serve_many(namespace, plural)
            case [plural]:
                return self.serve_many(None, plural)

    do_GET = do_POST = do_PATCH = do_DELETE = serve

    def serve_one(self, key, body):
        item = self.server.objects.get(key)
        if item is None:
            return self.answer({"message": f'{key[1]} "{key[2]}" not found'}, 404)
        if self.command == "PATCH":
            spec = item["spec"] | body["spec"]
            item.update(spec={name: value for name, value in spec.items() if value is not None}, status={})
        elif self.command == "DELETE":
            del self.server.objects[key]
        return self.answer(item)

    def serve_many(self, namespace, plural):
        name = self.query.get("fieldSelector", [""])[0].partition("=")[2]
        items = [
            item
            for key, item in self.server.objects.items()
            if key[1] == plural and namespace in (None, key[0]) and name in ("", key[2])
        ]
        if "watch" not in self.query:
            return self.answer({"metadata": {"resourceVersion": "1"}, "items": items})
        events = []
        while self.server.script and (step := self.server.script.pop(0)):
            items[0]["status"] = step(items[0]) if callable(step) else step
            events.append({"type": "MODIFIED", "object": copy.deepcopy(items[0])})
        self.send_response(200)
        self.end_headers()
        return self.wfile.write("".join(json.dumps(each) + "\n" for each in events).encode())
