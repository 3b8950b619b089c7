"""What the operator runs for itself: the agents, their keepers, and the node that holds the store."""

import logging
import time

from sandgate.models.base import Json
from sandgate_operator.agents import daemonsets, store_node
from sandgate_operator.config import settings
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context

logger = logging.getLogger(__name__)

# How long to wait for every agent, in case the one that is late has the data.
_PATIENCE = 120


class Installation:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._since: float | None = None
        self._applied: dict[str, object] = {}

    async def reconcile(self, _: Key) -> float:
        client, values, links = self._context.api, self._context.settings, self._context.agents
        operator = await client.request("GET", api.DEPLOYMENTS.path(values.namespace, settings.OPERATOR))
        owner = operator["metadata"]["uid"]
        keepers = await self._keep(daemonsets.keepers(values, operator_uid=owner))
        agents = await self._keep(daemonsets.agents(values, operator_uid=owner))
        await self._roll(keepers, agents)
        if links.store_name is None:
            links.store_node = values.store.node or await self._store_node(agents["status"])
            if links.store_node is not None:
                links.on_state_change()
        return 60 if links.store_name else 1

    async def _keep(self, wanted: Json) -> Json:
        """Apply the DaemonSet, unless it is as this replica left it."""
        client, meta = self._context.api, wanted["metadata"]
        found = await client.find(api.DAEMON_SETS, meta["namespace"], meta["name"])
        if found is None or self._applied.get(meta["name"]) != (wanted, _edition(found)):
            found = await client.apply(api.DAEMON_SETS, wanted)
            self._applied[meta["name"]] = wanted, _edition(found)
        return found

    async def _roll(self, keepers: Json, agents: Json) -> None:
        context, table = self._context, self._context.cache.pods
        keeper_pods, agent_pods = (
            [table.items[key] for key in table.tagged(context.settings.namespace, component)]
            for component in ("keeper", "agent")
        )
        answering = [link.node for link in context.agents.connected()]
        for pod in daemonsets.keepers_to_replace(
            keeper_pods, agent_pods, keepers=keepers, agents=agents, answering=answering
        ):
            logger.info("Replacing the keeper on %s", pod["spec"]["nodeName"])
            await context.api.delete(api.PODS, pod)

    async def _store_node(self, agents: Json) -> str | None:
        client, namespace = self._context.api, self._context.settings.namespace
        record = await client.find(api.CONFIG_MAPS, namespace, store_node.CONFIG_MAP)
        if record is None:
            node = await self._choose(expected=agents["desiredNumberScheduled"])
            if node is None:
                return None
            meta = {"namespace": namespace, "name": store_node.CONFIG_MAP}
            data = {"version": "1", "node": node}
            record = await client.create(api.CONFIG_MAPS, {"metadata": meta, "data": data})
            logger.info("Drives are kept on node %s", node)
        return str(record["data"]["node"])

    async def _choose(self, *, expected: int) -> str | None:
        links = self._context.agents.connected()
        if not links:
            return None
        self._since = self._since or time.monotonic()
        if with_data := sorted(link.node for link in links if link.news.has_local_store):
            return with_data[0]
        if len(links) < expected and time.monotonic() - self._since < _PATIENCE:
            return None
        tainted = {
            name: bool(node["spec"].get("taints"))
            for (_, name), node in self._context.cache.nodes.items.items()
        }
        return min((link.node for link in links), key=lambda node: (tainted.get(node, True), node))


def _edition(item: Json) -> list[object]:
    return [item["metadata"].get(field) for field in ("uid", "generation", "labels", "ownerReferences")]
