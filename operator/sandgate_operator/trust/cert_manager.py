"""The certificate that cert-manager issues, which the operator then serves in place of its own."""

import asyncio
import base64
import logging
import ssl
from collections.abc import Sequence

from sandgate_operator.config import settings
from sandgate_operator.kube import api
from sandgate_operator.trust import contexts

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 2


class Certificate:
    """Keeps the servers' TLS contexts loaded with what is in cert-manager's Secret."""

    def __init__(
        self, client: api.Api, values: settings.Settings, servers: Sequence[contexts.Server]
    ) -> None:
        self._client, self._servers = client, servers
        self._namespace, self._name = values.namespace, values.issued_secret
        self._loaded: dict[str, bytes] = {}

    async def establish(self) -> None:
        while not await self.refresh():
            await asyncio.sleep(_RETRY_SECONDS)

    async def refresh(self) -> bool:
        """False if the Secret is missing or damaged. The last good certificate then stays in use."""
        try:
            found = await self._client.request("GET", api.SECRETS.path(self._namespace, self._name))
            material = {name: base64.b64decode(found["data"][name]) for name in ("tls.crt", "tls.key")}
            if material != self._loaded:
                for context in self._servers:
                    context.present(material, "tls")
                self._loaded = material
        except (api.ApiError, KeyError, ssl.SSLError) as error:
            logger.warning(
                "The Secret %s has no usable certificate (%r); see: kubectl -n %s describe certificates",
                self._name,
                error,
                self._namespace,
            )
            return False
        return True
