"""Believing the API server about who is calling, and nobody else."""

import asyncio
import json
import logging
import ssl

from aiohttp import web

from sandgate_operator.cluster import api

logger = logging.getLogger(__name__)

_CHECK_SECONDS = 60


class Failure(Exception):
    """Answered as a Kubernetes Status."""

    def __init__(self, code: int, reason: str, message: str) -> None:
        super().__init__(message)
        self.code, self.reason = code, reason

    def response(self) -> web.Response:
        status = {"kind": "Status", "apiVersion": "v1", "metadata": {}, "status": "Failure"}
        return web.json_response(
            status | {"code": self.code, "reason": self.reason, "message": str(self)}, status=self.code
        )


class FrontProxy:
    def __init__(self, client: api.Api, tls: ssl.SSLContext) -> None:
        self._client, self._tls = client, tls
        tls.verify_mode = ssl.CERT_REQUIRED
        self._allowed_names: list[str] = []
        self._user_headers: list[str] = []

    async def maintain(self) -> None:
        """Until this has read the cluster's settings, no connection gets through."""
        while True:
            try:
                found = await self._client.request(
                    "GET", api.CONFIG_MAPS.path("kube-system", "extension-apiserver-authentication")
                )
                settings = found["data"]
                self._allowed_names = json.loads(settings.get("requestheader-allowed-names", "[]"))
                self._user_headers = json.loads(settings["requestheader-username-headers"])
                self._tls.load_verify_locations(cadata=settings["requestheader-client-ca-file"])
            except (api.ApiError, KeyError, ValueError, ssl.SSLError) as error:
                logger.warning("Cannot learn the API server's front-proxy settings: %r", error)
            await asyncio.sleep(_CHECK_SECONDS if self._user_headers else 2)

    def user(self, request: web.Request) -> str:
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
        return user
