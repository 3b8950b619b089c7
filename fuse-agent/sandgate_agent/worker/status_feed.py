"""A connection's status as it changes. While the connection is idle, no timer runs."""

from collections.abc import AsyncIterator

import trio

from sandgate_agent.protocol import messages
from sandgate_agent.worker.connection import Connection

STATUS_SECONDS = 1.0


class StatusFeed:
    """Yields the status when it has changed, at most once a second unless someone waits for it."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._changed, self._urgent = trio.Event(), trio.Event()
        connection.server.status_changed = lambda: self._changed.set()
        connection.server.status_is_urgent = lambda: self._urgent.set()

    async def changes(self) -> AsyncIterator[messages.Status]:
        last = messages.Status(volumes={})
        while True:
            # With unpublished data, the lag grows even while nothing happens.
            if not any(volume.unpublished_bytes for volume in last.volumes.values()):
                await self._changed.wait()
            with trio.move_on_after(STATUS_SECONDS):
                await self._urgent.wait()
            self._changed, self._urgent = trio.Event(), trio.Event()
            if (status := self._connection.status()) != last:
                yield (last := status)
