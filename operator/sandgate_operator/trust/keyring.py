"""Keeps the installation's keys in a Secret, and hands each party its share.

Every replica runs this, and each write is a compare-and-swap, so they all end up with one set.
"""

import asyncio
import base64
import datetime
import json
import logging
import os
import ssl
from collections.abc import Callable, Mapping

from sandgate.models.base import Json
from sandgate_operator import settings
from sandgate_operator.cluster import api
from sandgate_operator.trust import pki, tokens

logger = logging.getLogger(__name__)

KEYS = "sandgate-keys"
AGENT_KEYS = "sandgate-agent-keys"
PUBLIC = "sandgate-trust"

_CHECK_SECONDS = 30


class Trust:
    signer: tokens.Signer

    def __init__(self, client: api.Api, *, namespace: str) -> None:
        self._client, self._namespace = client, namespace
        self._material: dict[str, bytes] = {}
        self.server_context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.data_context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.agent_context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)

    async def establish(self) -> None:
        while True:
            try:
                await self._refresh()
                return
            except api.ApiError as error:
                logger.log(logging.DEBUG if error.code == 409 else logging.WARNING, "Keys: %s", error)
                await asyncio.sleep(0.5)

    async def maintain(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            await self.establish()

    async def _refresh(self) -> None:
        service, now = f"{settings.OPERATOR}.{self._namespace}.svc", datetime.datetime.now(datetime.UTC)
        # A Secret that was deleted is refilled from memory, or every agent would be cut off.
        material = await self._secret(
            KEYS, lambda stored: pki.complete(stored or self._material, service=service, now=now)
        )
        if material != self._material:
            self._load(material)
        jwks = json.dumps(self.signer.jwks(), sort_keys=True)
        share = {name: material[name] for name in ("ca.crt", "agent.crt", "agent.key")}
        await self._secret(AGENT_KEYS, lambda _: share | {"jwks.json": jwks.encode()})
        public = {"ca.crt": material["ca.crt"].decode(), "jwks.json": jwks}
        await self._converge(api.CONFIG_MAPS, PUBLIC, lambda _: public)
        bundle = base64.b64encode(material["ca.crt"]).decode()
        for kind in (api.MUTATING_WEBHOOKS, api.VALIDATING_WEBHOOKS):
            await self._inject(kind, bundle)
        data_api = await self._client.request("GET", api.API_SERVICES.path(None, settings.DATA_API))
        if data_api["spec"].get("caBundle") != bundle:
            await self._client.patch(
                api.API_SERVICES, data_api, [{"op": "add", "path": "/spec/caBundle", "value": bundle}]
            )

    def _load(self, material: dict[str, bytes]) -> None:
        self._material = material
        self.signer = tokens.Signer(material["token.key"])
        self.agent_context.load_verify_locations(cadata=material["ca.crt"].decode())
        # The ssl module reads a key only from a file; this one never touches a disk.
        with open(os.memfd_create("operator.pem"), "wb", buffering=0) as file:
            file.write(material["operator.crt"] + material["operator.key"])
            for context in (self.server_context, self.data_context, self.agent_context):
                context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")

    async def _secret(
        self, name: str, wanted: Callable[[Mapping[str, bytes]], dict[str, bytes]]
    ) -> dict[str, bytes]:
        def decoded(data: Json) -> dict[str, bytes]:
            return {key: base64.b64decode(value) for key, value in data.items()}

        def encoded(data: Json) -> Json:
            return {key: base64.b64encode(value).decode() for key, value in wanted(decoded(data)).items()}

        return decoded(await self._converge(api.SECRETS, name, encoded))

    async def _converge(self, kind: api.Kind, name: str, wanted: Callable[[Json], Json]) -> Json:
        found = await self._client.find(kind, self._namespace, name)
        data = wanted(found.get("data", {}) if found else {})
        if found is None:
            await self._client.create(
                kind, {"metadata": {"namespace": self._namespace, "name": name}, "data": data}
            )
        elif found.get("data") != data:
            await self._client.replace(kind, found | {"data": data})
        return data

    async def _inject(self, kind: api.Kind, bundle: str) -> None:
        found = await self._client.request("GET", kind.path(None, settings.NAME))
        operations = [
            {"op": "add", "path": f"/webhooks/{index}/clientConfig/caBundle", "value": bundle}
            for index, webhook in enumerate(found["webhooks"])
            if webhook["clientConfig"].get("caBundle") != bundle
        ]
        if operations:
            await self._client.patch(kind, found, operations)
