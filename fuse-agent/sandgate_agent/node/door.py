"""A pod's door. The agent has the last word on entry, since only it knows which secrets are readable now."""

import asyncio
import contextlib

from sandgate import assignment, entry

# A change that widens the door is usually a moment behind the request that relies on it.
_PATIENCE = 4


class Door:
    def __init__(self) -> None:
        self._sharing = entry.Sharing(owner="", mode="Private")
        self.visitors: frozenset[entry.Person] = frozenset()
        self._sent_out: frozenset[entry.Person] = frozenset()
        self._in_force: assignment.Terms | None = None
        self._moved = asyncio.Event()

    @property
    def outsiders(self) -> frozenset[entry.Person]:
        return entry.outsiders(self.visitors, self._sharing)

    def must_end_connections(self, of: frozenset[entry.Person]) -> bool:
        return bool(of - self._sent_out)

    def connections_ended(self, of: frozenset[entry.Person]) -> None:
        self._sent_out = of

    def expect(self, terms: assignment.Terms) -> None:
        """New terms are on their way. Nobody gets in until they are in force."""
        self.visitors = entry.remembered(
            self.visitors, before=self._sharing, after=terms.required_claim.sharing
        )
        self._sharing = terms.required_claim.sharing
        if terms != self._in_force:
            self.close()

    def open(self, terms: assignment.Terms) -> None:
        self._in_force = terms
        self._moved.set()
        self._moved = asyncio.Event()

    def close(self) -> None:
        self._in_force = None

    async def knock(self, attempt: entry.Attempt) -> str | None:
        """Why not; or None, and the person is remembered as having been inside."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                while self._refusal(attempt):
                    await self._moved.wait()
        if (refusal := self._refusal(attempt)) is None:
            self.visitors |= {attempt.person}
            self._sent_out -= {attempt.person}
        return refusal

    def _refusal(self, attempt: entry.Attempt) -> str | None:
        if (terms := self._in_force) is None:
            return "it is starting, stopping or taking on a change; see its status, and try again"
        return entry.refusal(
            attempt, terms.required_claim.sharing, {each.name: each.restricted for each in terms.workspaces}
        )
