"""Shipping audit records to the store, and reading them back."""

from aiohttp import web

from sandgate_agent.node.roster import Roster


class AuditService:
    def __init__(self, roster: Roster) -> None:
        self._roster = roster

    def routes(self) -> list[web.RouteDef]:
        return []

    async def run(self) -> None:
        pass
