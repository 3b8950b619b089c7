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
    """Tests each agent with a TLS handshake.

    The token keys arrive in the same update of the volume, so the handshake vouches for them too.
    """

    def __init__(self, client: api.Api, tls: ssl.SSLContext, *, namespace: str) -> None:
        self._client, self._tls, self._namespace = client, tls, namespace
        self._up_to_date: set[str] = set()

    async def lagging_nodes(self) -> list[str]:
        """The nodes whose agents lack this stage's keys, or do not answer."""
        # Ask the API server, because the cache is empty while the operator starts.
        listing = await self._client.request("GET", api.PODS.path(self._namespace), query=_AGENTS)
        pods = [pod for pod in listing["items"] if pod["metadata"]["uid"] not in self._up_to_date]
        connector = aiohttp.TCPConnector(ssl=self._tls, limit=0, force_close=True)
        async with aiohttp.ClientSession(connector=connector, timeout=_TIMEOUT) as session:
            await asyncio.gather(
                *(self._try_handshake(session, pod) for pod in pods if "podIP" in pod["status"])
            )
        return sorted(
            pod["spec"]["nodeName"]
            for pod in pods
            if "nodeName" in pod["spec"] and pod["metadata"]["uid"] not in self._up_to_date
        )

    async def _try_handshake(self, session: aiohttp.ClientSession, pod: Json) -> None:
        url = yarl.URL.build(scheme="https", host=pod["status"]["podIP"], port=names.AGENT_PORT)
        try:
            # Any HTTP answer will do. In TLS 1.3, only an answer shows that the client was accepted.
            async with session.head(url, server_hostname=names.AGENT_TLS_NAME):
                self._up_to_date.add(pod["metadata"]["uid"])
        except (aiohttp.ClientError, TimeoutError):
            pass
