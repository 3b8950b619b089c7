"""An agent that has taken a Drive for the file API gives way to anything else that needs it."""

from sandgate import files, storage
from sandgate_operator.agents.links import AgentLinks
from sandgate_operator.kube.cache import Key


async def stop(agents: AgentLinks, drive: Key) -> None:
    """A visitor publishes before it answers, so fencing one that cannot be asked loses nothing."""
    found = await agents.ask_store(storage.FindDrive(*drive))
    if found is None or found.holder is None or (node := files.api_writer_node(found.holder)) is None:
        return
    if link := agents.find(node):
        await link.stop_api_writer(*drive)
    else:
        await agents.ask_store(storage.Oust(*drive, found.holder))
