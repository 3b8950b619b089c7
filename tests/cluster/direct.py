"""Requests over a kept connection. Tests poll a lot, and each start of kubectl costs 80 ms of CPU."""

import base64
import http.client
import json
import ssl
import tempfile
import threading
import urllib.parse

import yaml

from sandgate import crds, names

_PATHS = {"pod": "/api/v1/namespaces/{}/pods"} | {
    kind.__name__.lower(): f"/apis/{names.API_VERSION}/namespaces/{{}}/{kind.plural}" for kind in crds.KINDS
}
_thread = threading.local()


def _connect(kubeconfig):
    config = yaml.safe_load(kubeconfig.read_text())
    cluster, user = config["clusters"][0]["cluster"], config["users"][0]["user"]
    tls = ssl.create_default_context(cadata=base64.b64decode(cluster["certificate-authority-data"]).decode())
    with tempfile.NamedTemporaryFile() as chain:
        chain.writelines(base64.b64decode(user[f"client-{part}-data"]) for part in ("certificate", "key"))
        chain.flush()
        tls.load_cert_chain(chain.name)
    return http.client.HTTPSConnection(
        urllib.parse.urlsplit(cluster["server"]).netloc, context=tls, timeout=30
    )


def request(kubeconfig, method, target, body=None, *, user=None):
    """The status and the body. It tries twice, since the server may have closed the kept connection."""
    if not hasattr(_thread, "connection"):
        _thread.connection = _connect(kubeconfig)

    def attempt():
        headers = {"Impersonate-User": user} if user else {}
        if method == "PATCH":
            headers["Content-Type"] = "application/merge-patch+json"
        try:
            _thread.connection.request(method, target, body, headers=headers)
            response = _thread.connection.getresponse()
            return response.status, response.read()
        except (OSError, http.client.HTTPException):
            _thread.connection.close()
            raise

    try:
        return attempt()
    except (ConnectionError, ssl.SSLEOFError):
        return attempt()


def call(kubeconfig, method, what, body=None, *, namespace, user):
    """The status and the JSON of a request about KIND/NAME, or about KIND/."""
    kind, _, name = what.partition("/")
    path = f"{_PATHS[kind].format(namespace)}/{name}".rstrip("/")
    status, answer = request(kubeconfig, method, path, body and json.dumps(body), user=user)
    return status, json.loads(answer)


def get(kubeconfig, kind, name="", *, namespace, user=None, **query):
    """An object or a list. None for another kind or on any failure: kubectl then does it, or says why not."""
    if kind not in _PATHS:
        return None
    path = f"{_PATHS[kind].format(namespace)}/{name}".rstrip("/")
    try:
        status, body = request(kubeconfig, "GET", f"{path}?{urllib.parse.urlencode(query)}", user=user)
    except (OSError, http.client.HTTPException):
        return None
    if status != 200:
        return None
    found = json.loads(body)
    found["metadata"].pop("managedFields", None)  # as kubectl does
    return found
