"""Waiting for the writes that the kernel has begun for shared mappings.

Before Linux 6.16 the kernel copies a dirty page, queues the copy and calls the page clean. An invalidation
then does not wait for that write, which would meet new rules or miss a checkpoint. The kernel does not say
what it has queued, but it sends requests in order.
"""

import collections

from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import wire

# Queued writes take turns with other requests, so none is left after this many of those in a row.
_OTHER_REQUESTS = 4096
# A page has at most one write under way and one behind it, so a third was begun after the wait.
_WRITES_OF_A_PAGE = 3
_POLL_SECONDS = 0.002


async def drain(server: Server) -> None:
    """Returns once the writes that were begun before the call have been answered.

    A frozen pod's queue runs empty. One that runs on may never let it, so there are two other signs.
    """
    arrived: list[tuple[int, int]] = []
    counts, quiet_since = collections.Counter[tuple[int, int]](), server.requests
    server.mapped_write_listeners.append(arrived.append)
    try:
        while server.device.serving and _may_have_more(server):
            await server.loop.sleep(_POLL_SECONDS)
            counts.update(arrived)
            if arrived:
                quiet_since = server.requests
            if server.requests - quiet_since > _OTHER_REQUESTS or any(
                counts[page] >= _WRITES_OF_A_PAGE for page in arrived
            ):
                break
            arrived.clear()
    finally:
        server.mapped_write_listeners.remove(arrived.append)
    unanswered = _waiting_writes(server)
    while unanswered & server.waiting.keys():
        await server.loop.sleep(_POLL_SECONDS)


def _may_have_more(server: Server) -> bool:
    """The kernel holds writes back while too many requests wait, or while one for the same page does."""
    waiting_reads = sum(request.opcode == wire.READ for request in server.waiting.values())
    return (
        server.device.has_request() or waiting_reads >= wire.MAX_BACKGROUND or bool(_waiting_writes(server))
    )


def _waiting_writes(server: Server) -> set[int]:
    return {
        unique
        for unique, request in server.waiting.items()
        if request.opcode == wire.WRITE and wire.IO_IN.unpack_from(request.body)[3] & wire.WRITE_FROM_CACHE
    }
