"""The data API's view of the agents, for `sandgate doctor`."""

import asyncio

import msgspec
from aiohttp import web

from sandgate import names, storage
from sandgate.models.base import Json
from sandgate_operator.agents.link import AgentError, AgentLink
from sandgate_operator.data_api.front_proxy import Caller
from sandgate_operator.runtime.context import Context

_STORE_TIMEOUT_SECONDS = 15


async def list_all(context: Context, _request: web.Request, _caller: Caller) -> web.Response:
    items = await asyncio.gather(*map(_describe, context.agents.all_links()))
    return web.json_response(
        {
            "kind": "AgentList",
            "apiVersion": names.DATA_API_VERSION,
            "store": context.agents.store_name,
            "requireAgentLabel": context.settings.sandboxes.require_agent_label,
            "items": items,
        }
    )


async def _describe(link: AgentLink) -> Json:
    fault = link.news.store_fault
    if link.connected and fault is None:
        try:
            # No Drive can have this name, so the request tests the store and touches nothing.
            await asyncio.wait_for(
                link.ask_store(storage.FindDrive("sandgate", "DOCTOR")), _STORE_TIMEOUT_SECONDS
            )
        except (AgentError, TimeoutError) as error:
            fault = str(error) or f"the store did not answer in {_STORE_TIMEOUT_SECONDS} s"
    return {
        "node": link.node,
        "connected": link.connected,
        "storeFault": fault,
        "pods": len(link.reports),
        "keeper": link.news.has_keeper,
        "abilities": await _abilities(link),
    }


async def _abilities(link: AgentLink) -> Json | None:
    """None if the agent does not answer, or is of a release that does not try its node."""
    try:
        return msgspec.structs.asdict(await link.try_node()) if link.connected else None
    except AgentError:
        return None
