"""A mutating webhook on this machine, standing in for a policy engine that edits pods."""

import base64
import contextlib
import datetime
import http.server
import ipaddress
import json
import socket
import ssl
import threading

from cluster.support import system
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec


def _own_address():
    """This machine's address on the cluster's network."""
    addresses = system.get("node/node1")["status"]["addresses"]
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((next(each["address"] for each in addresses if each["type"] == "InternalIP"), 9))
        return probe.getsockname()[0]


def _certificate_and_key(address):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=webhook"), datetime.timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(address))]), False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.public_bytes(pem), private


@contextlib.contextmanager
def patching_pods(namespace, patch, *, scratch):
    """Applies a JSON patch to each new pod of the namespace, from some moment after the block begins."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            review = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            response = {"uid": review.pop("request")["uid"], "allowed": True, "patchType": "JSONPatch"}
            response["patch"] = base64.b64encode(json.dumps(patch).encode()).decode()
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write(json.dumps(review | {"response": response}).encode())

    address = _own_address()
    certificate, key = _certificate_and_key(address)
    (scratch / "webhook.pem").write_bytes(certificate + key)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(scratch / "webhook.pem")
    with http.server.ThreadingHTTPServer((address, 0), Handler) as server:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        hook = {
            "name": "pods.test.sandgate.dev",
            "admissionReviewVersions": ["v1"],
            "sideEffects": "None",
            "clientConfig": {
                "url": f"https://{address}:{server.server_port}/",
                "caBundle": base64.b64encode(certificate).decode(),
            },
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace}},
            "rules": [
                {"apiGroups": [""], "apiVersions": ["v1"], "resources": ["pods"], "operations": ["CREATE"]}
            ],
        }
        configuration = {
            "apiVersion": "admissionregistration.k8s.io/v1",
            "kind": "MutatingWebhookConfiguration",
            "metadata": {"name": namespace},
            "webhooks": [hook],
        }
        system.apply(configuration)
        try:
            yield
        finally:
            system.apply(configuration, verb=("delete",))
            server.shutdown()
