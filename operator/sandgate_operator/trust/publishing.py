"""Publishing each party's share of the keys where that party reads it."""

import base64
from collections.abc import Mapping

from sandgate.models.base import Json
from sandgate_operator.config import settings
from sandgate_operator.kube import api
from sandgate_operator.trust.keys import Keys

AGENT_KEYS = "sandgate-agent-keys"
PUBLIC_CONFIG_MAP = "sandgate-trust"
# The objects whose caBundle tells the API server which certificates to accept from us.
_CA_BUNDLE_TARGETS = {
    api.MUTATING_WEBHOOKS: settings.NAME,
    api.VALIDATING_WEBHOOKS: settings.NAME,
    api.API_SERVICES: settings.DATA_API,
}


def secret_data(values: Mapping[str, bytes]) -> dict[str, str]:
    return {name: base64.b64encode(value).decode() for name, value in values.items()}


class Publisher:
    """Writes the agents' Secret, the CA bundles and the public ConfigMap.

    Call `read` before reading the keys. A replica with stale keys then loses each compare-and-swap.
    """

    def __init__(self, client: api.Api, namespace: str, *, injecting: bool = True) -> None:
        self._client, self._namespace = client, namespace
        self._ca_bundle_targets = _CA_BUNDLE_TARGETS if injecting else {}
        self._found: dict[api.Kind, Json | None] = {}

    async def read(self) -> None:
        for kind, name in ((api.SECRETS, AGENT_KEYS), (api.CONFIG_MAPS, PUBLIC_CONFIG_MAP)):
            self._found[kind] = await self._client.find(kind, self._namespace, name)
        for kind, name in self._ca_bundle_targets.items():
            self._found[kind] = await self._client.request("GET", kind.path(None, name))

    async def publish(self, keys: Keys) -> bool:
        """Return whether anything had to be written."""
        bundle = base64.b64encode(keys.authorities).decode()
        written = [
            await self._store(api.SECRETS, AGENT_KEYS, secret_data(keys.for_agents())),
            *[await self._inject_ca_bundle(kind, bundle) for kind in self._ca_bundle_targets],
            # This comes last, because it tells an administrator that the stage has been reached.
            await self._store(api.CONFIG_MAPS, PUBLIC_CONFIG_MAP, keys.for_public()),
        ]
        return any(written)

    async def _store(self, kind: api.Kind, name: str, data: Json) -> bool:
        found = self._found[kind]
        if found is None:
            meta = {"namespace": self._namespace, "name": name}
            await self._client.create(kind, {"metadata": meta, "data": data})
        elif found.get("data") != data:
            await self._client.replace(kind, found | {"data": data})
        return found is None or found.get("data") != data

    async def _inject_ca_bundle(self, kind: api.Kind, bundle: str) -> bool:
        found = self._found[kind] or {}
        configs = (
            {"/spec": found["spec"]}
            if kind == api.API_SERVICES
            else {
                f"/webhooks/{n}/clientConfig": each["clientConfig"]
                for n, each in enumerate(found["webhooks"])
            }
        )
        operations = [
            {"op": "add", "path": f"{path}/caBundle", "value": bundle}
            for path, config in configs.items()
            if config.get("caBundle") != bundle
        ]
        if operations:
            version = found["metadata"]["resourceVersion"]
            unchanged = {"op": "test", "path": "/metadata/resourceVersion", "value": version}
            await self._client.patch(kind, found, [unchanged, *operations])
        return bool(operations)
