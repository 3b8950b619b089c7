"""Stopping an API writer, an agent that writes a Drive for the file API, when the Drive is needed."""

from sandgate import files, storage
from sandgate_operator.agents.links import AgentLinks
from sandgate_operator.kube.cache import Key


async def stop(agents: AgentLinks, drive: Key) -> None:
    """Ask the Drive's API writer to stop, if it has one, or fence it if it does not answer.

    Fencing loses nothing, because an API writer publishes each change before it acknowledges it.
    """
    found = await agents.ask_store(storage.FindDrive(*drive))
    if found is None or found.holder is None or (node := files.api_writer_node(found.holder)) is None:
        return
    if link := agents.find(node):
        await link.stop_api_writer(*drive)
    else:
        await agents.ask_store(storage.Oust(*drive, found.holder))
