"""Reading objects over a kept connection. Tests poll a lot, and each start of kubectl costs 80 ms of CPU."""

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


def get(kubeconfig, kind, name="", *, namespace, user=None, **query):
    """An object or a list. None for another kind or on any failure: kubectl then does it, or says why not."""
    if kind not in _PATHS:
        return None
    path = f"{_PATHS[kind].format(namespace)}/{name}".rstrip("/")
    if not hasattr(_thread, "connection"):
        _thread.connection = _connect(kubeconfig)
    try:
        headers = {"Impersonate-User": user} if user else {}
        _thread.connection.request("GET", f"{path}?{urllib.parse.urlencode(query)}", headers=headers)
        response = _thread.connection.getresponse()
        body = response.read()
    except (OSError, http.client.HTTPException):
        _thread.connection.close()
        return None
    if response.status != 200:
        return None
    found = json.loads(body)
    found["metadata"].pop("managedFields", None)  # as kubectl does
    return found
