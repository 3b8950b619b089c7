"""Finding the agent that serves a Drive."""

import asyncio
import time
import zlib

import aiohttp

from sandgate import files
from sandgate.files import Failure
from sandgate.models.drive import Drive
from sandgate_operator.agents import api_writers
from sandgate_operator.agents.link import AgentError, AgentLink
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context

# A Drive changes hands in about a second, and the API server allows a whole request 60 seconds.
_HANDOVER_WAIT_SECONDS = 20
_POLL_SECONDS = 0.1


async def find_serving_agent(context: Context, drive: Drive, reach: files.Reach) -> tuple[AgentLink, str]:
    """Return an agent and its ticket. Both replicas find the same one, because `head` names the writer."""
    key, deadline = (reach.namespace, reach.name), time.monotonic() + _HANDOVER_WAIT_SECONDS
    link, holder = _likeliest_agent(context, drive), None
    while time.monotonic() < deadline:
        reached = await link.request_ticket(reach)
        if reached.ticket is not None:
            return link, reached.ticket
        holder, asked = reached.holder, link
        if holder is None:
            pass
        elif node := files.api_writer_node(holder):
            if (other := context.agents.find(node)) and other is not link:
                link = other
            elif other is None:
                await api_writers.stop(context.agents, key)
        elif pod_uid := files.holding_pod(holder):
            link = next((each for each in context.agents.connected() if pod_uid in each.reports), link)
        else:
            raise Failure(
                409, "Conflict", f"Drive {reach.name} is being written by {holder}; stop that first"
            )
        if link is asked:
            await asyncio.sleep(_POLL_SECONDS)
    who = f"is held by {holder}, whose node does not answer" if holder else "is changing hands"
    raise Failure(503, "ServiceUnavailable", f"Drive {reach.name} {who}; try again")


def agent_near(context: Context, key: Key) -> AgentLink:
    """For work that any agent can do: one whose cache may have the Drive."""
    drive = context.cache.drives.get(key)
    return _likeliest_agent(context, drive) if isinstance(drive, Drive) else context.agents.any_with_store()


def _likeliest_agent(context: Context, drive: Drive) -> AgentLink:
    writer = drive.status.writer
    usable = sorted(context.agents.with_store(), key=lambda link: link.node)
    for node in (writer.node if writer else None, drive.status.last_node):
        if found := next((link for link in usable if link.node == node), None):
            return found
    return usable[zlib.crc32(drive.metadata.uid.encode()) % len(usable)]


def require_known_route(link: AgentLink, answer: aiohttp.ClientResponse) -> None:
    """An agent of an earlier release answers in plain text that it has no such route."""
    if not answer.ok and answer.content_type != "application/json":
        raise AgentError(f"the agent on {link.node} answers {answer.status}, and may be being upgraded")
