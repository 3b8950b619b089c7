"""Telling the agent what to audit.

The first of each event is sent before it takes effect, and its repeats are counted for a second. The agent
reads only so fast, so a workspace that does too many different things is slowed down, and hides nothing.
"""

import collections

import trio

from sandgate_agent.egress import messages
from sandgate_agent.system import frames

_REPEAT_SECONDS = 1
_MAX_REMEMBERED = 4096
# How many refusals may wait for the agent to find their process, and for how long.
_MAX_WAITING, _WAIT_SECONDS = 8, 1


class Reporter:
    def __init__(self, control: trio.abc.SendStream) -> None:
        self.reports_allowed = True
        self._control, self._lock = control, trio.StrictFIFOLock()
        self._repeats: dict[messages.Event, int] = {}
        self._has_seen = trio.Event()
        self._waiting: collections.deque[trio.Event] = collections.deque()

    async def report(self, event: messages.Event, *, client_port: int | None = None) -> None:
        """With `client_port`, wait until the command that owns that socket has been told of the refusal."""
        if event.refusal is None and not self.reports_allowed:
            return
        if client_port is not None and len(self._waiting) < _MAX_WAITING:
            self._waiting.append(noted := trio.Event())
            await self.send(messages.Report(event=event, client_port=client_port))
            with trio.move_on_after(_WAIT_SECONDS):
                await noted.wait()
        elif event in self._repeats:
            self._repeats[event] += 1
        else:
            if len(self._repeats) < _MAX_REMEMBERED:
                self._repeats[event] = 0
                self._has_seen.set()
            await self.send(messages.Report(event=event))

    def noted(self) -> None:
        self._waiting.popleft().set()

    async def send(self, message: messages.FromProxy) -> None:
        # Half a frame would garble all that follow.
        with trio.CancelScope(shield=True):
            async with self._lock:
                await self._control.send_all(frames.encode(message))

    async def count_repeats(self) -> None:
        while True:
            await self._has_seen.wait()
            await trio.sleep(_REPEAT_SECONDS)
            repeats, self._repeats, self._has_seen = self._repeats, {}, trio.Event()
            for event, count in repeats.items():
                if count:
                    await self.send(messages.Report(event=event, count=count))
