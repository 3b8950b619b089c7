"""Where the choice of the store's node is kept, for an installation with no bucket."""

from sandgate_operator.agents.links import AgentLinks
from sandgate_operator.config.settings import Settings
from sandgate_operator.kube import api

CONFIG_MAP = "sandgate-store"


async def load(client: api.Api, settings: Settings, agents: AgentLinks) -> None:
    """Read the leader's choice. The other replica needs it too, because it serves the data API."""
    if agents.store_name is None:
        saved = await client.find(api.CONFIG_MAPS, settings.namespace, CONFIG_MAP)
        agents.store_node = settings.store.node or (saved["data"]["node"] if saved else None)
