"""Which agents have loaded their share of the keys. A Secret's volume lags by a minute or more."""

import asyncio
import ssl

import aiohttp
import yarl

from sandgate import names
from sandgate.models.base import Json
from sandgate_operator.kube import api

_AGENTS = {"labelSelector": f"{names.PART_OF_LABEL}=sandgate,{names.COMPONENT_LABEL}=agent"}
_TIMEOUT = aiohttp.ClientTimeout(total=3)


class KeyRollout:
    """The token keys come in the same update of the volume, so a handshake vouches for them too."""

    def __init__(self, client: api.Api, tls: ssl.SSLContext, *, namespace: str) -> None:
        self._client, self._tls, self._namespace = client, tls, namespace
        self._answered: set[str] = set()

    async def missing(self) -> list[str]:
        """The nodes whose agents are behind, or silent."""
        # Not from the cache, which is empty while the operator starts.
        listing = await self._client.request("GET", api.PODS.path(self._namespace), query=_AGENTS)
        pods = [pod for pod in listing["items"] if pod["metadata"]["uid"] not in self._answered]
        connector = aiohttp.TCPConnector(ssl=self._tls, limit=0, force_close=True)
        async with aiohttp.ClientSession(connector=connector, timeout=_TIMEOUT) as session:
            await asyncio.gather(*(self._call(session, pod) for pod in pods if "podIP" in pod["status"]))
        return sorted(
            pod["spec"]["nodeName"]
            for pod in pods
            if "nodeName" in pod["spec"] and pod["metadata"]["uid"] not in self._answered
        )

    async def _call(self, session: aiohttp.ClientSession, pod: Json) -> None:
        url = yarl.URL.build(scheme="https", host=pod["status"]["podIP"], port=names.AGENT_PORT)
        try:
            # Any answer will do. In TLS 1.3 a client learns only from one that it was accepted.
            async with session.head(url, server_hostname=names.AGENT_TLS_NAME):
                self._answered.add(pod["metadata"]["uid"])
        except (aiohttp.ClientError, TimeoutError):
            pass
