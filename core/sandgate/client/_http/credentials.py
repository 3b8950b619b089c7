"""Turning a kubeconfig's user into a plain token or certificate, and knowing when to do so again.

Credential plugins are run here because the `kubernetes` package gives them the process's standard input,
which may be a command's, and goes on without credentials when one fails.
"""

import base64
import contextlib
import datetime
import json
import math
import os
import subprocess
import time
from typing import Any

import kubernetes

from sandgate.client._http import kubeconfig
from sandgate.client._text import Json
from sandgate.client.errors import ConfigError

_PLUGIN_EXTENSION = "client.authentication.k8s.io/exec"
# The kubelet replaces a service account's token long before it expires.
_REREAD_SECONDS = 60
_EXPIRY_MARGIN_SECONDS = 10


def obtain(context: kubeconfig.Context, *, interactive: bool) -> tuple[Json, float]:
    """The user's entry with nothing left to run, and until when, by `time.time`, it is good. This blocks."""
    user = {key: value for key, value in context.user.items() if value}
    plugin, provider = user.pop("exec", None), user.pop("auth-provider", None)
    if "tokenFile" in user:
        user.pop("token", None)
        return user, time.time() + _REREAD_SECONDS
    if plugin and not user.keys() & {"token", "client-certificate", "client-certificate-data"}:
        status = _from_plugin(context, interactive=interactive)
        for key, field in (("client-certificate", "clientCertificateData"), ("client-key", "clientKeyData")):
            if status.get(field):
                user[f"{key}-data"] = base64.b64encode(status[field].encode())
        return user | ({"token": status["token"]} if status.get("token") else {}), _expiry(status)
    if provider and "token" not in user:
        return user | _from_provider(context), time.time() + _REREAD_SECONDS
    return user, math.inf


def _expiry(status: Json) -> float:
    with contextlib.suppress(KeyError, TypeError, ValueError):
        expires = datetime.datetime.fromisoformat(status["expirationTimestamp"]).timestamp()
        return max(expires - _EXPIRY_MARGIN_SECONDS, time.time() + 1)
    return math.inf


def _from_plugin(context: kubeconfig.Context, *, interactive: bool) -> Json:
    plugin = context.user["exec"]
    # Piped input belongs to the command, so the plugin must not read it.
    asks = interactive and os.isatty(0) and plugin.get("interactiveMode") != "Never"
    spec: Json = {"interactive": asks}
    if plugin.get("provideClusterInfo"):
        spec["cluster"] = _cluster_info(context.cluster)
    request = {"apiVersion": plugin.get("apiVersion"), "kind": "ExecCredential", "spec": spec}
    variables = {each["name"]: each["value"] for each in plugin.get("env") or ()}
    named = f"the credential plugin {plugin['command']}"
    try:
        done = subprocess.run(
            [plugin["command"], *map(str, plugin.get("args") or ())],
            env=os.environ | variables | {"KUBERNETES_EXEC_INFO": json.dumps(request)},
            stdin=None if asks else subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=None if interactive else subprocess.DEVNULL,
        )
    except OSError as error:
        hint = plugin.get("installHint") or "install it, or correct the kubeconfig"
        raise ConfigError(f"cannot run {named}: {error.strerror}; {hint}") from error
    if done.returncode:
        raise ConfigError(f"{named} exited with {done.returncode}; log in again")
    try:
        return dict(json.loads(done.stdout)["status"])
    except (KeyError, TypeError, ValueError) as error:
        raise ConfigError(
            f"{named} printed no ExecCredential; check its arguments in the kubeconfig"
        ) from error


def _cluster_info(cluster: Json) -> Json:
    keys = "server", "tls-server-name", "insecure-skip-tls-verify", "proxy-url"
    info = {key: cluster[key] for key in keys if key in cluster}
    if authority := kubeconfig.content(cluster, "certificate-authority"):
        info["certificate-authority-data"] = base64.b64encode(authority).decode()
    for each in cluster.get("extensions") or ():
        if each["name"] == _PLUGIN_EXTENSION:
            info["config"] = each["extension"]
    return info


def _from_provider(context: kubeconfig.Context) -> Json:
    """The older `auth-provider`. Only the package's blocking loader saves the tokens that it renews."""
    package: Any = kubernetes  # its loader has no annotations
    settings = package.client.Configuration()
    try:
        package.config.load_kube_config(context.files, context.name, settings)
    except package.config.ConfigException as error:
        raise ConfigError(f"the kubeconfig's auth-provider failed: {error}; log in again") from error
    header = next(iter(settings.api_key.values()), None)
    return {"token": header.partition(" ")[2]} if header else {}
