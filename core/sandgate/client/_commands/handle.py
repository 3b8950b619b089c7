"""The handle of a command that runs beside its caller."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator, AsyncIterator

from sandgate import commands
from sandgate.client import _tasks
from sandgate.client._commands import results
from sandgate.client._commands.execution import Execution
from sandgate.client._commands.results import Decoder, Event, Kept, Output, Result
from sandgate.client._commands.route import Reader, Route
from sandgate.client._http.response import Response
from sandgate.client.errors import Error, NotFound, Timeout

_PIECE = 1 << 18


class Collector:
    """Reads an attached command's output in the background, so that it never waits for a caller who is not
    reading. It holds the command back only for one who is, and would otherwise miss something.
    """

    def __init__(self, execution: Execution, first: Response, kept: Kept) -> None:
        self._execution, self._kept = execution, kept
        self._changed = asyncio.Event()
        # How far each reader has come.
        self._readers: dict[object, dict[commands.Stream, int]] = {}
        self._waiters = 0
        self._result: Result | None = None
        self._task = _tasks.spawn(self._collect(first))
        self._task.add_done_callback(lambda _: self._notify())
        # A loop keeps only weak references to its tasks.
        _collecting.add(self._task)
        self._task.add_done_callback(_collecting.discard)

    async def events(self, *, follow: bool) -> AsyncGenerator[Event, None]:
        offsets = self._readers[token := object()] = dict.fromkeys(commands.STREAMS, 0)
        goal = None if follow else {stream: tail.end for stream, tail in self._kept.tails.items()}
        try:
            while not (goal and all(offsets[stream] >= end for stream, end in goal.items())):
                behind = [stream for stream, tail in self._kept.tails.items() if offsets[stream] < tail.end]
                if not behind and self._task.done():
                    self._raise_failure()
                    return
                if not behind:
                    await self._changed.wait()
                for stream in behind:
                    yield self._next(stream, offsets)
        finally:
            del self._readers[token]
            self._notify()

    async def wait(self) -> commands.Command:
        # Whoever waits may also hold an iterator that they have stopped reading.
        self._waiters += 1
        self._notify()
        try:
            await asyncio.wait([self._task])
        finally:
            self._waiters -= 1
        self._raise_failure()
        return self._execution.status

    def result(self) -> Result:
        self._result = self._result or self._kept.result(self._execution.status)
        return self._result

    def _next(self, stream: commands.Stream, offsets: dict[commands.Stream, int]) -> Event:
        tail, offset = self._kept.tails[stream], offsets[stream]
        self._notify()
        if offset < tail.start:
            offsets[stream] = tail.start
            return commands.Cut(stream, tail.start)
        data = bytes(tail.data[offset - tail.start : offset - tail.start + _PIECE])
        offsets[stream] += len(data)
        return commands.Output(stream, offset, data)

    async def _collect(self, first: Response) -> None:
        async with contextlib.aclosing(self._execution.events(first)) as events:
            async for event in events:
                tail, keep_from = self._kept.tails[event.stream], self._kept.append(event)
                self._notify()
                while not self._waiters and any(
                    each[event.stream] < min(keep_from, tail.end) for each in self._readers.values()
                ):
                    await self._changed.wait()
                tail.drop_before(keep_from)
                self._notify()

    def _raise_failure(self) -> None:
        if self._task.cancelled():
            raise Error("the command's event loop has ended; start it again", reason="Closed")
        self._task.result()

    def _notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()


_collecting: set["asyncio.Task[None]"] = set()


class AsyncCommand:
    """A command in a Sandbox, running or ended."""

    def __init__(
        self,
        route: Route,
        status: commands.Command,
        collector: Collector | None = None,
        max_output: int = results.MAX_OUTPUT,
    ) -> None:
        self._route, self._status, self._collector, self._max_output = route, status, collector, max_output

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.id}>"

    @property
    def id(self) -> str:
        return self._status.id

    @property
    def status(self) -> commands.Command:
        """As last seen: `args`, `user`, `started`, and once it has ended `ending` and `exit_code`."""
        return self._status

    async def refresh(self) -> None:
        """Read its status again."""
        self._status = await find(self._route, self.id)

    async def output(self, *, follow: bool = True) -> AsyncIterator[Output]:
        """Its output from the start, until it ends. Without `follow`, only what it has written so far."""
        reader = Reader(self._route, self.id)
        async for each in decoded((self._collector or reader).events(follow=follow)):
            yield each
        if self._collector and follow:
            self._status = await self._collector.wait()
        self._status = reader.status or self._status

    async def wait(self, timeout: float | None = None, *, check: bool = False) -> Result:
        """Wait for its end. After `timeout` seconds this raises Timeout, and the command goes on."""
        try:
            async with asyncio.timeout(timeout) as limit:
                result = await self._result()
        except TimeoutError:
            if not limit.expired():
                raise
            raise Timeout(
                f"command {self.id} still runs after {timeout:g} s; wait again, or kill it"
            ) from None
        if check:
            results.check(result)
        return result

    async def kill(self) -> None:
        """Kill it and every descendant, also after it has exited, and return once they are gone."""
        self._status = await self._route.kill(self.id)

    async def _result(self) -> Result:
        if self._collector:
            self._status = await self._collector.wait()
            return self._collector.result()
        reader, kept = Reader(self._route, self.id), Kept(self._max_output)
        async with contextlib.aclosing(reader.events(follow=True)) as events:
            async for event in events:
                kept.add(event)
        self._status = reader.status or self._status
        return kept.result(self._status)


async def find(route: Route, id: str) -> commands.Command:
    for each in await route.list():
        if each.id == id:
            return each
    name = route.sandbox.name
    raise NotFound(
        f"the pod of sandbox/{name} has no command {id}; see: sandgate ps {name} --all",
        code=404,
        reason="CommandNotFound",
    )


async def decoded(events: AsyncGenerator[Event, None]) -> AsyncIterator[Output]:
    decoder = Decoder()
    async with contextlib.aclosing(events):
        async for event in events:
            yield decoder.decode(event)
    for rest in decoder.finish():
        yield rest
