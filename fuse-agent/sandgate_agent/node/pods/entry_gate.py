"""Who may enter a pod. The agent has the last word, because only it knows which secrets are readable now."""

import asyncio
import contextlib
from collections.abc import Callable

from sandgate import assignment, entry
from sandgate_agent.node.pods import pod_state

# An attempt waits this long before it is refused: it often arrives just before the change that allows it.
_WAIT_SECONDS = 4
# The operator gives up on a request to the API server sooner.
_HELD_SECONDS = 25
_FORWARDING_CLOSED = (
    "port-forward is closed for this pod, because someone who had used it was shut out; "
    "pause and resume the Sandbox to get a new pod"
)


class EntryGate:
    """Judges attempts to enter by the terms in force, and keeps track of who has been inside."""

    def __init__(
        self, state: pod_state.EntryState | None = None, *, on_entry: Callable[[], None] = lambda: None
    ) -> None:
        self._state, self._on_entry = state or pod_state.EntryState(), on_entry
        self._in_force: assignment.Terms | None = None
        self._closed_for_good = False
        self._held: asyncio.TimerHandle | None = None
        # Called whenever someone is let in.
        self.on_use: Callable[[], None] = lambda: None
        self._opened = asyncio.Event()

    @property
    def terms(self) -> assignment.Terms | None:
        """The terms by which it judges. None while it lets nobody in."""
        return None if self._held else self._in_force

    @property
    def visitors(self) -> frozenset[entry.Person]:
        return self._state.visitors

    @property
    def outsiders(self) -> frozenset[entry.Person]:
        """The visitors who may no longer enter."""
        return entry.outsiders(self._state.visitors, self._state.sharing)

    @property
    def forwarding_closed(self) -> bool:
        """An open port-forward makes new connections unasked, and the node cannot tell whose they are."""
        return self._state.forwarding_closed

    def must_end_connections(self, outsiders: frozenset[entry.Person]) -> bool:
        return bool(outsiders - self._state.disconnected)

    def connections_ended(self, outsiders: frozenset[entry.Person]) -> None:
        self._state.disconnected = outsiders

    def expect(self, terms: assignment.Terms) -> None:
        """Call this when terms arrive. If they are new, nobody enters until they are in force."""
        state = self._state
        if state.forwarders is None:
            state.forwarders = state.visitors - state.disconnected
        state.forwarding_closed |= bool(entry.outsiders(state.forwarders, terms.required_claim.sharing))
        self._state.visitors = entry.remembered(
            self._state.visitors, before=self._state.sharing, after=terms.required_claim.sharing
        )
        self._state.sharing = terms.required_claim.sharing
        if terms != self._in_force:
            self.close()

    def open(self, terms: assignment.Terms) -> None:
        self._in_force = None if self._closed_for_good else terms
        self._opened.set()
        self._opened = asyncio.Event()

    def close(self) -> None:
        self._in_force = None

    def hold(self) -> None:
        """Let nobody in for a moment, so that no command starts between finding it idle and pausing it."""
        if self._held:
            self._held.cancel()
        self._held = asyncio.get_running_loop().call_later(_HELD_SECONDS, self._release)

    def _release(self) -> None:
        self._held = None
        self._opened.set()
        self._opened = asyncio.Event()

    def close_for_good(self) -> None:
        self._closed_for_good = True
        self.close()

    async def admit(self, attempt: entry.Attempt) -> str | None:
        """Returns the reason for a refusal. Otherwise returns None, and the person becomes a visitor."""
        if (refusal := await self.check(attempt)) is None:
            self.enter_now(attempt)
        return refusal

    async def check(self, attempt: entry.Attempt) -> str | None:
        """Returns the reason for a refusal, or None. It makes no visitor, so it suits one who only looks."""
        if self._refusal(attempt) not in (None, _FORWARDING_CLOSED):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_WAIT_SECONDS):
                    while self._refusal(attempt):
                        await self._opened.wait()
        return self._refusal(attempt)

    def enter_now(self, attempt: entry.Attempt) -> assignment.Terms | None:
        """Make the person a visitor and return the terms in force, unless those refuse the attempt."""
        if self._refusal(attempt):
            return None
        self.on_use()
        state = self._state
        if attempt.person not in state.visitors - state.disconnected:
            state.visitors |= {attempt.person}
            state.disconnected -= {attempt.person}
            self._on_entry()
        forwarders = state.forwarders
        if attempt.operation == "portforward" and forwarders is not None and attempt.person not in forwarders:
            state.forwarders = forwarders | {attempt.person}
            self._on_entry()
        return self._in_force

    def _refusal(self, attempt: entry.Attempt) -> str | None:
        if attempt.operation == "portforward" and self.forwarding_closed:
            return _FORWARDING_CLOSED
        if (terms := self.terms) is None:
            return "it is starting, stopping or taking on a change; see its status, and try again"
        return entry.refusal(
            attempt, terms.required_claim.sharing, {each.name: each.restricted for each in terms.workspaces}
        )
