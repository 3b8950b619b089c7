"""Authenticating the data API's callers. Only the API server is believed about who is calling."""

import asyncio
import dataclasses
import json
import logging
import ssl
import urllib.parse

from aiohttp import web

from sandgate.files import Failure
from sandgate.models.base import Json
from sandgate_operator.kube import api
from sandgate_operator.trust import contexts

logger = logging.getLogger(__name__)

_CHECK_SECONDS = 60


@dataclasses.dataclass(frozen=True)
class Caller:
    """The user for whom the API server forwards a request."""

    name: str
    groups: tuple[str, ...]
    extra: dict[str, list[str]]

    @property
    def subject(self) -> Json:
        """The user, as in a SubjectAccessReview."""
        return {"user": self.name, "groups": self.groups, "extra": self.extra}


class FrontProxy:
    """Checks the API server's client certificate, and reads the user from the headers that it adds."""

    def __init__(self, client: api.Api, tls: contexts.Server) -> None:
        self._client, self._tls = client, tls
        self._allowed_names: list[str] = []
        self._user_headers: list[str] = []
        self._group_headers: list[str] = []
        self._extra_prefixes: list[str] = []

    async def maintain(self) -> None:
        """Keep the cluster's front-proxy settings current. No connection is accepted until they are read."""
        while True:
            try:
                found = await self._client.request(
                    "GET", api.CONFIG_MAPS.path("kube-system", "extension-apiserver-authentication")
                )
                settings = found["data"]
                self._allowed_names = json.loads(settings.get("requestheader-allowed-names", "[]"))
                self._user_headers = json.loads(settings["requestheader-username-headers"])
                self._group_headers = json.loads(settings.get("requestheader-group-headers", "[]"))
                self._extra_prefixes = json.loads(settings.get("requestheader-extra-headers-prefix", "[]"))
                self._tls.trust(settings["requestheader-client-ca-file"])
            except (api.ApiError, KeyError, ValueError, ssl.SSLError) as error:
                logger.warning("Cannot learn the API server's front-proxy settings: %r", error)
            await asyncio.sleep(_CHECK_SECONDS if self._user_headers else 2)

    def is_outdated(self, request: web.Request) -> bool:
        """Whether its connection was let in under an authority that has been removed since."""
        connection = request.get_extra_info("ssl_object")
        return connection is not None and not self._tls.trusts_all_of(connection.context)

    def caller(self, request: web.Request) -> Caller:
        if self.is_outdated(request):
            raise Failure(503, "ServiceUnavailable", "the cluster's front-proxy CA has changed; try again")
        certificate = request.get_extra_info("peercert") or {}
        names = [
            value for part in certificate.get("subject", ()) for key, value in part if key == "commonName"
        ]
        trusted = certificate and (
            not self._allowed_names or any(name in self._allowed_names for name in names)
        )
        user = next((request.headers[name] for name in self._user_headers if request.headers.get(name)), None)
        if not trusted or user is None:
            raise Failure(401, "Unauthorized", "only the API server may call here; use your kubeconfig")
        extra: dict[str, list[str]] = {}
        for header, value in request.headers.items():
            for prefix in (each for each in self._extra_prefixes if header.lower().startswith(each.lower())):
                extra.setdefault(urllib.parse.unquote(header[len(prefix) :].lower()), []).append(value)
        groups = tuple(group for name in self._group_headers for group in request.headers.getall(name, ()))
        return Caller(user, groups, extra)
