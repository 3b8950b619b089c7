"""A pod's door. The agent has the last word on entry, since only it knows which secrets are readable now."""

import asyncio
import contextlib
from collections.abc import Callable

from sandgate import assignment, entry
from sandgate_agent.node.pods import pod_state

# A change that widens the door is usually a moment behind the request that relies on it.
_PATIENCE = 4


class Door:
    def __init__(
        self, kept: pod_state.Door | None = None, *, on_entry: Callable[[], None] = lambda: None
    ) -> None:
        self._kept, self._on_entry = kept or pod_state.Door(), on_entry
        self._in_force: assignment.Terms | None = None
        self._sealed = False
        self._moved = asyncio.Event()

    @property
    def visitors(self) -> frozenset[entry.Person]:
        return self._kept.visitors

    @property
    def outsiders(self) -> frozenset[entry.Person]:
        return entry.outsiders(self._kept.visitors, self._kept.sharing)

    def must_end_connections(self, of: frozenset[entry.Person]) -> bool:
        return bool(of - self._kept.sent_out)

    def connections_ended(self, of: frozenset[entry.Person]) -> None:
        self._kept.sent_out = of

    def expect(self, terms: assignment.Terms) -> None:
        """New terms are on their way. Nobody gets in until they are in force."""
        self._kept.visitors = entry.remembered(
            self._kept.visitors, before=self._kept.sharing, after=terms.required_claim.sharing
        )
        self._kept.sharing = terms.required_claim.sharing
        if terms != self._in_force:
            self.close()

    def open(self, terms: assignment.Terms) -> None:
        self._in_force = None if self._sealed else terms
        self._moved.set()
        self._moved = asyncio.Event()

    def close(self) -> None:
        self._in_force = None

    def seal(self) -> None:
        """Close it for good."""
        self._sealed = True
        self.close()

    async def knock(self, attempt: entry.Attempt) -> str | None:
        """Why not; or None, and the person is remembered as having been inside."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE):
                while self._refusal(attempt):
                    await self._moved.wait()
        if (refusal := self._refusal(attempt)) is None:
            self._kept.visitors |= {attempt.person}
            self._kept.sent_out -= {attempt.person}
            self._on_entry()
        return refusal

    def _refusal(self, attempt: entry.Attempt) -> str | None:
        if (terms := self._in_force) is None:
            return "it is starting, stopping or taking on a change; see its status, and try again"
        return entry.refusal(
            attempt, terms.required_claim.sharing, {each.name: each.restricted for each in terms.workspaces}
        )
