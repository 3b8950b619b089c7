"""Keeps the installation's keys in a Secret, uses them, and takes a rotation through its stages.

Every replica runs this, and each write is a compare-and-swap, so they all end up with one set.
"""

import asyncio
import base64
import datetime
import logging
import ssl
import time

from sandgate import names, quantities, tls
from sandgate.models.base import Json
from sandgate_operator.config import settings
from sandgate_operator.kube import api
from sandgate_operator.trust import cert_manager, contexts, key_rollout, keys, publishing, rotation, tokens

logger = logging.getLogger(__name__)

KEYS = "sandgate-keys"
AGENT_KEYS = publishing.AGENT_KEYS
ROTATE_ANNOTATION = f"{names.PREFIX}rotate"

# The shortest stage spans several checks, so that every replica sees it.
_CHECK_SECONDS = rotation.MIN_STAGE_SECONDS / 3


class Keyring:
    """The keys that this replica is using: its TLS contexts, its token signer, and the public keys."""

    signer: tokens.Signer
    jwks: Json
    _rollout: key_rollout.KeyRollout

    def __init__(self, client: api.Api, values: settings.Settings) -> None:
        self._client, self._namespace = client, values.namespace
        self._token_lifetime = quantities.to_seconds(values.token_lifetime)
        self._keys: keys.Keys | None = None
        self._published_at: float | None = None
        self._lagging_nodes: list[str] = []
        self.server_context = contexts.Server()
        # Webhooks come with no certificate. Each route of the data API asks for it again.
        shared = values.ports.data == values.ports.admission
        self.data_context = contexts.Server(clients=ssl.CERT_OPTIONAL if shared else ssl.CERT_REQUIRED)
        self.agent_context = tls.Replaceable(ssl.PROTOCOL_TLS_CLIENT)
        self._servers = self.server_context, self.data_context
        self.cert_manager = (
            cert_manager.Certificate(client, values, self._servers) if values.issued_secret else None
        )

    async def establish(self) -> None:
        """Retry until the keys are stored, loaded and published."""
        while True:
            try:
                await self._refresh()
                return
            except api.ApiError as error:
                raced = error.lost_a_race and error.code != 404
                logger.log(logging.DEBUG if raced else logging.WARNING, "Keys: %s", error)
                await asyncio.sleep(0.5)
            except (ValueError, ssl.SSLError) as error:
                logger.error("The Secret %s cannot be used, and is left as it is: %s", KEYS, error)
                await asyncio.sleep(_CHECK_SECONDS)
            # After a failure the keys may not be published everywhere, so the stage's wait starts again.
            self._published_at = None

    async def maintain(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_SECONDS)
            await self.establish()
            if self.cert_manager:
                await self.cert_manager.refresh()

    async def _refresh(self) -> None:
        publisher = publishing.Publisher(self._client, self._namespace, injecting=self.cert_manager is None)
        await publisher.read()
        found = await self._client.find(api.SECRETS, self._namespace, KEYS)
        item = found or {"metadata": {"namespace": self._namespace, "name": KEYS}}
        data = {name: base64.b64decode(value) for name, value in item.get("data", {}).items()}
        # A Secret that was deleted is rewritten from the loaded keys. New keys would cut every agent off.
        stored = self._keys if self._keys and not data else keys.decode(data)
        wanted = rotation.advance(stored, await self._facts(item, stored))
        if wanted.encode() != data:
            item = item | {"data": publishing.secret_data(wanted.encode())}
            await (self._client.replace if found else self._client.create)(api.SECRETS, item)
        if wanted != self._keys:
            self._load(wanted)
        if await publisher.publish(wanted) or self._published_at is None:
            self._published_at = time.monotonic()

    async def _facts(self, item: Json, stored: keys.Keys) -> rotation.Facts:
        published = self._published_at if stored == self._keys else None
        waiting = published is not None and stored.stage in (keys.Stage.ANNOUNCED, keys.Stage.SWITCHED)
        lagging = await self._rollout.lagging_nodes() if waiting else []
        if lagging and lagging != self._lagging_nodes:
            logger.info("The rotation waits for the agents on %s", ", ".join(lagging))
        self._lagging_nodes = lagging
        return rotation.Facts(
            now=datetime.datetime.now(datetime.UTC),
            service=f"{settings.OPERATOR}.{self._namespace}.svc",
            token_lifetime=self._token_lifetime,
            request=item["metadata"].get("annotations", {}).get(ROTATE_ANNOTATION, ""),
            published_for=0 if published is None else time.monotonic() - published,
            agents_have_keys=waiting and not lagging,
        )

    def _load(self, new: keys.Keys) -> None:
        # Everything that can fail comes first, so that damaged keys leave the good ones in use.
        signer, jwks = tokens.Signer(new.current["token.key"], seal_key=new.seal), new.jwks()
        towards_agents, checking = contexts.towards_agents(new), contexts.for_rollout_check(new)
        for context in () if self.cert_manager else self._servers:
            context.present(new.current)
        if self._keys and self._keys.stage != new.stage:
            logger.info("The rotation of the keys is at the stage %s", new.stage)
        self.signer, self.jwks, self.agent_context.current = signer, jwks, towards_agents
        self._rollout = key_rollout.KeyRollout(self._client, checking, namespace=self._namespace)
        self._keys, self._published_at = new, None
