"""One event loop's connections to the API server, and the login that they use."""

import asyncio
import contextlib
import dataclasses
import os
import pathlib
import tempfile
import time
from collections.abc import AsyncGenerator
from typing import Any

import aiohttp
from kubernetes.aio.client import Configuration, rest
from kubernetes.aio.config import ConfigException, kube_config

from sandgate.client import _portal
from sandgate.client._http import credentials, kubeconfig
from sandgate.client._text import Json
from sandgate.client.errors import ConfigError

# Longer than a model thinks between two commands, and shorter than load balancers keep an idle connection.
_KEEPALIVE_SECONDS = 50
_PEM_KEYS = "certificate-authority", "client-certificate", "client-key"


class Transport(rest.RESTClientObject):
    """The package's HTTP client, used below its `request`, which can neither stream a body nor upgrade."""

    def __init__(self, configuration: Configuration) -> None:
        super().__init__(configuration)
        self._keeps = True
        self.pooled = self._create_pool_manager()
        # A watch ends by hanging up. On a connection of its own, it leaves the pool's to the next request.
        self._keeps = False
        self.unpooled = self._create_pool_manager()

    def _create_connector(self) -> aiohttp.TCPConnector:
        # With a limit, commands that wait for input could hold every connection, and their input none.
        if self._keeps:
            return aiohttp.TCPConnector(ssl=self.ssl_context, limit=0, keepalive_timeout=_KEEPALIVE_SECONDS)
        return aiohttp.TCPConnector(ssl=self.ssl_context, limit=0, force_close=True)

    async def close(self) -> None:
        await asyncio.gather(self.pooled.close(), self.unpooled.close())


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Login:
    transport: Transport
    authorization: str | None
    good_until: float


class Session:
    def __init__(self, context: kubeconfig.Context, options: Json, *, interactive: bool) -> None:
        """`options` are for aiohttp's ClientSession."""
        self._context, self._options, self._interactive = context, options, interactive
        self._lock = asyncio.Lock()
        self._login: Login | None = None
        # By client certificate. Requests may still be under way with an earlier one.
        self._transports: dict[bytes | None, Transport] = {}
        self._lifetime = _closing(self._transports)

    async def login(self, *, refused: Login | None = None) -> Login:
        async with self._lock:
            if self._login is None or self._login is refused or time.time() > self._login.good_until:
                try:
                    self._login = await self._log_in()
                except (ConfigException, KeyError, OSError, TypeError, ValueError) as error:
                    raise ConfigError(
                        f"cannot use the credentials in {self._context.files}: {error}"
                    ) from error
            return self._login

    async def close(self) -> None:
        await self._lifetime.aclose()

    async def _log_in(self) -> Login:
        context = self._context
        user, good_until = await _portal.in_thread(
            lambda: credentials.obtain(context, interactive=self._interactive)
        )
        certificate = kubeconfig.content(user, "client-certificate")
        # `ssl` takes a key only from a file. The package would keep that until the process exits.
        with contextlib.ExitStack() as files:
            configuration = await self._configuration(user, files)
            if certificate not in self._transports:
                if not self._transports:
                    await anext(self._lifetime, None)
                self._transports[certificate] = Transport(configuration)
        header = await configuration.get_api_key_with_prefix("BearerToken")
        # As with kubectl, a token never travels in the clear.
        is_secure = context.cluster["server"].lower().startswith("https:")
        return Login(
            self._transports[certificate], header.strip() if header and is_secure else None, good_until
        )

    async def _configuration(self, user: Json, files: contextlib.ExitStack) -> Configuration:
        cluster = _with_files(self._context.cluster, files)
        cluster["insecure-skip-tls-verify"] = cluster.get("insecure-skip-tls-verify") is True
        document = {
            "current-context": "chosen",
            "contexts": [{"name": "chosen", "context": {"cluster": "chosen", "user": "chosen"}}],
            "clusters": [{"name": "chosen", "cluster": cluster}],
            "users": [{"name": "chosen", "user": _with_files(user, files)}],
        }
        configuration = Configuration()
        # Python 3.13 refuses authorities that lack some extensions, as many clusters' do. kubectl takes them.
        configuration.disable_strict_ssl_verification = True
        configuration.client_session_kwargs = self._options
        load: Any = kube_config.load_kube_config_from_dict  # it has no annotations
        await load(document, client_configuration=configuration)
        return configuration


def _with_files(entry: Json, files: contextlib.ExitStack) -> Json:
    changed = {key: value for key, value in entry.items() if key.removesuffix("-data") not in _PEM_KEYS}
    for key in _PEM_KEYS:
        if content := kubeconfig.content(entry, key):
            path = _new_file(files)
            path.write_bytes(content)
            changed[key] = str(path)
    return changed


def _new_file(files: contextlib.ExitStack) -> pathlib.Path:
    """In memory where that is possible, since a pod often has no directory that it may write."""
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        descriptor = os.memfd_create("sandgate-pem")
        files.callback(os.close, descriptor)
        return pathlib.Path(f"/proc/self/fd/{descriptor}")
    return pathlib.Path(files.enter_context(tempfile.TemporaryDirectory()), "pem")


async def _closing(transports: dict[bytes | None, Transport]) -> AsyncGenerator[None, None]:
    """A loop closes its unfinished generators as it ends, so no connection outlives it."""
    try:
        yield
    finally:
        for each in transports.values():
            await each.close()
