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

# How long to wait for all agents before choosing the store's node, in case a late one has the data.
_AGENT_WAIT_SECONDS = 120


class Installation:
    """Keeps both DaemonSets applied, and chooses the store's node if there is no bucket."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._first_agent_at: float | None = None
        self._applied: dict[str, object] = {}

    async def reconcile(self, _: Key) -> float:
        client, values, links = self._context.api, self._context.settings, self._context.agents
        operator = await client.request("GET", api.DEPLOYMENTS.path(values.namespace, settings.OPERATOR))
        owner = operator["metadata"]["uid"]
        keepers = await self._ensure_daemonset(daemonsets.keepers(values, operator_uid=owner))
        agents = await self._ensure_daemonset(daemonsets.agents(values, operator_uid=owner), rolls=True)
        await self._replace_outdated_keepers(keepers, agents)
        if links.store_name is None:
            links.store_node = values.store.node or await self._load_or_choose_store_node(agents["status"])
            if links.store_node is not None:
                links.on_state_change()
        return 60 if links.store_name else 1

    async def _ensure_daemonset(self, wanted: Json, *, rolls: bool = False) -> Json:
        """Apply the DaemonSet, unless neither it nor its manifest has changed since this replica did."""
        client, meta = self._context.api, wanted["metadata"]
        found = await client.find(api.DAEMON_SETS, meta["namespace"], meta["name"])
        if rolls:
            table = self._context.cache.pods
            pods = [table.items[key] for key in table.tagged(meta["namespace"], "agent")]
            wanted = daemonsets.passing_over_broken(wanted, found, pods, now=time.time())
        if found is None or self._applied.get(meta["name"]) != (wanted, _fingerprint(found)):
            found = await client.apply(api.DAEMON_SETS, wanted)
            self._applied[meta["name"]] = wanted, _fingerprint(found)
        return found

    async def _replace_outdated_keepers(self, keepers: Json, agents: Json) -> None:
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

    async def _load_or_choose_store_node(self, agents: Json) -> str | None:
        client, namespace = self._context.api, self._context.settings.namespace
        saved = await client.find(api.CONFIG_MAPS, namespace, store_node.CONFIG_MAP)
        if saved is None:
            node = await self._choose_store_node(expected=agents["desiredNumberScheduled"])
            if node is None:
                return None
            meta = {"namespace": namespace, "name": store_node.CONFIG_MAP}
            data = {"version": "1", "node": node}
            saved = await client.create(api.CONFIG_MAPS, {"metadata": meta, "data": data})
            logger.info("Drives are kept on node %s", node)
        return str(saved["data"]["node"])

    async def _choose_store_node(self, *, expected: int) -> str | None:
        links = self._context.agents.connected()
        if not links:
            return None
        self._first_agent_at = self._first_agent_at or time.monotonic()
        if with_data := sorted(link.node for link in links if link.news.has_local_store):
            return with_data[0]
        if len(links) < expected and time.monotonic() - self._first_agent_at < _AGENT_WAIT_SECONDS:
            return None
        tainted = {
            name: bool(node["spec"].get("taints"))
            for (_, name), node in self._context.cache.nodes.items.items()
        }
        return min((link.node for link in links), key=lambda node: (tainted.get(node, True), node))


def _fingerprint(item: Json) -> list[object]:
    return [item["metadata"].get(field) for field in ("uid", "generation", "labels", "ownerReferences")]
