"""The requests about the commands of one pod."""

import asyncio
import dataclasses
import time
from collections.abc import AsyncGenerator
from typing import Any, TypeVar

import msgspec

from sandgate import commands
from sandgate.client._commands.results import Event
from sandgate.client._http import connection as http
from sandgate.client._http import response as responses
from sandgate.client._http.response import Response
from sandgate.client._http.retry import Retry
from sandgate.client._objects.kinds import SANDBOXES
from sandgate.client._objects.resource import Resource
from sandgate.client.errors import Error

T = TypeVar("T")

# An answer ends after 20 s.
_SILENCE_SECONDS = 45
# A change of rules makes requests wait for a moment, which is not worth a warning.
_QUIET_SECONDS = 3
_LEAST_PAUSE_SECONDS = 0.1
_EVENTS: msgspec.json.Decoder[commands.Event] = msgspec.json.Decoder(commands.Event)


@dataclasses.dataclass(frozen=True)
class Route:
    sandbox: Resource
    # Ids last as long as a pod. Naming it keeps a repeated start from running again in the next.
    pod: str | None

    def retry(self) -> Retry:
        return Retry(self.sandbox.connection, quiet_for=_QUIET_SECONDS)

    async def open(self, method: str, *parts: str, body: bytes = b"", **query: http.Value) -> Response:
        """One attempt."""
        sandbox = self.sandbox
        path = sandbox.namespace.path(SANDBOXES, sandbox.name, commands.SUBRESOURCE, *parts, api=http.DATA)
        return await sandbox.connection.open(
            method, path, {"pod": self.pod} | query, body=body, silence=_SILENCE_SECONDS
        )

    async def list(self) -> tuple[commands.Command, ...]:
        return (await self._ask(commands.Listing, "GET")).items

    async def kill(self, id: str) -> commands.Command:
        return await self._ask(commands.Command, "DELETE", id)

    async def send(self, id: str, offset: int, data: bytes, *, end: bool = False) -> commands.Accepted:
        return await self._ask(
            commands.Accepted, "PUT", id, "input", body=data, offset=offset, end=end or None
        )

    async def _ask(self, kind: type[T], method: str, *parts: str, **options: Any) -> T:
        async def attempt() -> bytes:
            with await self.open(method, *parts, **options) as response:
                return await response.whole()

        try:
            return msgspec.json.decode(await self.retry().repeat(attempt), type=kind)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise responses.foreign() from error


class Reader:
    """Reads one command's output in as many requests as it takes, with no repeat and no silent gap."""

    def __init__(self, route: Route, id: str, **query: http.Value) -> None:
        self._route, self._id, self._query = route, id, query
        self._offsets: dict[str, int] = dict.fromkeys(commands.STREAMS, 0)
        # From the last answer that was whole.
        self.status: commands.Command | None = None

    async def events(self, *, follow: bool, first: Response | None = None) -> AsyncGenerator[Event, None]:
        """Until the command has ended, or without `follow` until what it had written at first is read."""
        retry, goal = self._route.retry(), None
        while True:
            began, before, status = time.monotonic(), dict(self._offsets), None
            try:
                response, first = first or await self._open(follow), None
                with response:
                    async for line in response.lines():
                        found = _parse(line)
                        if isinstance(found, commands.Command):
                            status = found
                        elif event := self._advance(found):
                            retry.reset()
                            yield event
                if status is None:
                    raise responses.cut_off("it has no status")
            except Error as error:
                await retry.wait(error)
                continue
            retry.reset()
            self.status = status
            if goal is None and (status.ending or not follow):
                goal = status
            if (
                goal
                and self._offsets["stdout"] >= goal.stdout_bytes
                and self._offsets["stderr"] >= goal.stderr_bytes
            ):
                return
            if self._offsets == before:
                await asyncio.sleep(began + _LEAST_PAUSE_SECONDS - time.monotonic())

    async def _open(self, follow: bool) -> Response:
        query: dict[str, Any] = {**self._query, **self._offsets, "wait": follow or None}
        return await self._route.open("GET", self._id, **query)

    def _advance(self, event: Event) -> Event | None:
        """What is new in it."""
        offset = self._offsets[event.stream]
        if isinstance(event, commands.Cut):
            self._offsets[event.stream] = max(offset, event.offset)
            return event if event.offset > offset else None
        if event.offset > offset:
            raise responses.foreign()
        data = event.data[offset - event.offset :]
        self._offsets[event.stream] += len(data)
        return commands.Output(event.stream, offset, data) if data else None


def _parse(line: bytes) -> commands.Event:
    try:
        return _EVENTS.decode(line)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
        raise responses.foreign() from error
