"""Moves a read-only mount to each new commit that its Drive's writer publishes."""

import logging
from collections.abc import Callable

from sandgate_agent.fuse import invalidator, watch_events
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.volume import Volume
from sandgate_agent.vfs import drive_tree

logger = logging.getLogger(__name__)


class ReaderUpdater:
    """Runs one update at a time. Commits that arrive during an update are merged into the next."""

    def __init__(
        self, server: Server, volume: Volume, events: watch_events.Events, *, on_advance: Callable[[], None]
    ) -> None:
        self._server, self._volume, self._on_advance = server, volume, on_advance
        self._events = events
        self._invalidator = invalidator.Invalidator(server, volume)
        self._is_updating = self._has_new_commit = False

    def update_soon(self) -> None:
        """Any thread may call this."""
        self._server.loop.spawn(self._update)

    async def _update(self) -> None:
        self._has_new_commit = True
        # Before the mount is served, the commit can be left: the Drive's reader announces it again.
        if self._is_updating or not self._server.device.serving:
            return
        self._is_updating = True
        try:
            while self._has_new_commit:
                self._has_new_commit = False
                if isinstance(tree := self._volume.tree, drive_tree.DriveTree):
                    await self._invalidator.advance_reader(
                        tree, on_advance=self._on_advance, events=self._events
                    )
                    self._server.resume_log.compact_if_due()
                    self._server.status_changed()
        except Exception:
            logger.exception("Cannot follow a commit")
        finally:
            self._is_updating = False
