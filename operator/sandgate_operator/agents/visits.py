"""An agent that has taken a Drive for the file API gives way to anything else that needs it."""

from sandgate import files, storage
from sandgate_operator.cluster.cache import Key
from sandgate_operator.context import Context


async def end(context: Context, drive: Key) -> None:
    """A visitor publishes before it answers, so fencing one that cannot be asked loses nothing."""
    found = await context.fleet.ask(storage.FindDrive(*drive))
    if found is None or found.holder is None or (node := files.visiting_node(found.holder)) is None:
        return
    if link := context.fleet.on(node):
        await link.end_visit(*drive)
    else:
        await context.fleet.ask(storage.Oust(*drive, found.holder))
