"""Proving who the kubeconfig's user is."""

import base64
import dataclasses
import importlib
import json
import os
import pathlib
import subprocess
from typing import Any

from sandgate_cli.failure import Failure
from sandgate_cli.kube import config

_PLUGIN_EXTENSION = "client.authentication.k8s.io/exec"


@dataclasses.dataclass(frozen=True, repr=False)
class Credentials:
    authorization: str | None
    # The certificate and its key, in PEM.
    certificate: bytes | None


def obtain(context: config.Context, *, may_ask: bool) -> Credentials:
    user = context.user
    token = (
        pathlib.Path(user["tokenFile"]).read_text().strip() if user.get("tokenFile") else user.get("token")
    )
    pair = config.content(user, "client-certificate"), config.content(user, "client-key")
    if user.get("exec") and not (token or pair[0]):
        status = _from_plugin(context, may_ask=may_ask)
        token = status.get("token")
        pair = status.get("clientCertificateData", "").encode(), status.get("clientKeyData", "").encode()
    authorization = None
    if token:
        authorization = f"Bearer {token}"
    elif user.get("auth-provider"):
        authorization = _from_provider(context)
    elif user.get("username"):
        authorization = basic(user["username"], user.get("password", ""))
    return Credentials(authorization, b"\n".join(filter(None, pair)) or None)


def basic(name: str, password: str) -> str:
    return "Basic " + base64.b64encode(f"{name}:{password}".encode()).decode()


def _from_plugin(context: config.Context, *, may_ask: bool) -> config.Json:
    plugin = context.user["exec"]
    # Piped input belongs to the command, so the plugin must not read it.
    interactive = may_ask and os.isatty(0) and plugin.get("interactiveMode") != "Never"
    spec: config.Json = {"interactive": interactive}
    if plugin.get("provideClusterInfo"):
        spec["cluster"] = _cluster_info(context.cluster)
    request = {"apiVersion": plugin.get("apiVersion"), "kind": "ExecCredential", "spec": spec}
    variables = {each["name"]: each["value"] for each in plugin.get("env") or ()}
    named = f"the credential plugin {plugin['command']}"
    try:
        done = subprocess.run(
            [plugin["command"], *map(str, plugin.get("args") or ())],
            env=os.environ | variables | {"KUBERNETES_EXEC_INFO": json.dumps(request)},
            stdin=None if interactive else subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=None if may_ask else subprocess.DEVNULL,
        )
    except OSError as error:
        hint = plugin.get("installHint") or "install it, or correct the kubeconfig"
        raise Failure(f"cannot run {named}: {error.strerror}; {hint}") from error
    if done.returncode:
        raise Failure(f"{named} exited with {done.returncode}; log in again")
    try:
        return dict(json.loads(done.stdout)["status"])
    except (KeyError, TypeError, ValueError) as error:
        raise Failure(f"{named} printed no ExecCredential; check its arguments in the kubeconfig") from error


def _cluster_info(cluster: config.Json) -> config.Json:
    keys = "server", "tls-server-name", "insecure-skip-tls-verify", "proxy-url"
    info = {key: cluster[key] for key in keys if key in cluster}
    if authority := config.content(cluster, "certificate-authority"):
        info["certificate-authority-data"] = base64.b64encode(authority).decode()
    for each in cluster.get("extensions") or ():
        if each["name"] == _PLUGIN_EXTENSION:
            info["config"] = each["extension"]
    return info


def _from_provider(context: config.Context) -> str | None:
    """The older `auth-provider`, whose OIDC refresh is worth loading the whole client for."""
    kubernetes: Any = importlib.import_module("kubernetes")  # its loader has no annotations
    settings = kubernetes.client.Configuration()
    try:
        kubernetes.config.load_kube_config(context.files, context.name, settings)
    except kubernetes.config.ConfigException as error:
        raise Failure(f"the kubeconfig's auth-provider failed: {error}; log in again") from error
    return next(iter(settings.api_key.values()), None)
