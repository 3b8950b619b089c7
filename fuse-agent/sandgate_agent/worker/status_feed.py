"""A connection's status as it changes. While nothing stirs, no timer runs."""

from collections.abc import AsyncIterator

import trio

from sandgate_agent.protocol import messages
from sandgate_agent.worker import connection as connections

STATUS_SECONDS = 1.0


class Watch:
    def __init__(self, connection: connections.Connection) -> None:
        self._connection = connection
        self._stirred = trio.Event()
        connection.server.stir = lambda: self._stirred.set()

    async def changes(self) -> AsyncIterator[messages.Status]:
        last = messages.Status(volumes={})
        while True:
            if not any(volume.unpublished_bytes for volume in last.volumes.values()):  # or the lag grows
                await self._stirred.wait()
            await trio.sleep(STATUS_SECONDS)
            self._stirred = trio.Event()
            if (status := self._connection.status()) != last:
                yield (last := status)
