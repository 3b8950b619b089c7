"""Shipping audit records to the store, and reading them back."""

import collections

from aiohttp import web

from sandgate_agent.node.roster import Roster


class AuditService:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        # By namespace, since this agent started.
        self.denials: collections.Counter[str] = collections.Counter()
        # What waits on this node for the store.
        self.backlog_bytes = 0

    def routes(self) -> list[web.RouteDef]:
        return []

    async def run(self) -> None:
        pass
