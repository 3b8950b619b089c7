"""Which proxy, if any, leads to the API server. Unlike aiohttp, kubectl takes networks in NO_PROXY."""

import contextlib
import ipaddress
import os
import urllib.parse

from sandgate.client.errors import ConfigError


def choose(server: urllib.parse.SplitResult, stated: str | None) -> urllib.parse.SplitResult | None:
    """`stated` is the kubeconfig's `proxy-url`, which comes before the environment."""
    url = stated or (None if _is_exempt(server) else _variable(f"{server.scheme}_proxy"))
    if not url:
        return None
    proxy = urllib.parse.urlsplit(url if "://" in url else f"http://{url}")
    if proxy.scheme != "http":
        raise ConfigError(f"{proxy.scheme}:// proxies are not supported; use an http:// one")
    return proxy


def _variable(name: str) -> str:
    return os.environ.get(name.upper()) or os.environ.get(name, "")


def _is_exempt(server: urllib.parse.SplitResult) -> bool:
    host = server.hostname or ""
    for entry in ("localhost", "127.0.0.0/8", "::1", *_variable("no_proxy").lower().split(",")):
        name = entry.strip().lstrip("*.")
        if entry.strip() == "*" or (name and (name in (host, server.netloc) or host.endswith(f".{name}"))):
            return True
        with contextlib.suppress(ValueError):
            if ipaddress.ip_address(host) in ipaddress.ip_network(name, strict=False):
                return True
    return False
