"""One command that this client starts: it runs at most once, and does not outlive a caller that gives up."""

import asyncio
import contextlib
import secrets
import time
from collections.abc import AsyncGenerator, Callable

import msgspec

from sandgate import commands
from sandgate.client import _portal, _tasks
from sandgate.client._commands import entering, inputs
from sandgate.client._commands.results import Decoder, Event, Kept, Output, Result
from sandgate.client._commands.route import Reader, Route
from sandgate.client._http.response import Response
from sandgate.client._objects.resource import Resource
from sandgate.client.errors import ApiError, Error

# Reading its output shows that the client is there, but a slow caller may read none for a long time.
_HEARTBEAT_SECONDS = commands.ABANDON_SECONDS / 3
_LANDING_SECONDS = 5
# How long the data API may disagree with the Sandbox's status about its pod.
_STALE_SECONDS, _STALE_PAUSE_SECONDS = 10, 0.05
_STALE = "PodChanged", "NotRunning"


class Execution:
    def __init__(
        self,
        sandbox: Resource,
        workspace: str | None,
        start: commands.Start,
        input: inputs.Input | None = None,
    ) -> None:
        first, self._source = inputs.split(input)
        self.id = secrets.token_hex(8)
        self.route = Route(sandbox, None)
        self._sandbox, self._workspace = sandbox, workspace
        self._start = msgspec.structs.replace(start, input=first, input_open=self._source is not None)
        self._attempt: asyncio.Task[Response] | None = None
        self._may_have_started = False
        self._helpers: list[asyncio.Task[None]] = []
        self._failure: Exception | None = None
        args, args_cut = commands.shown_arguments(start.args)
        # The cluster's own comes at the end of an answer.
        self.status = commands.Command(
            id=self.id,
            workspace=workspace or "",
            user="",
            args=args,
            args_cut=args_cut,
            shell=start.shell,
            detached=start.detach,
            started=time.time(),
        )

    async def begin(self) -> Response:
        """Start it. The answer is for `events`."""
        self._sandbox.connection.on_close.add(self._kill)
        try:
            return await self._open()
        except BaseException:
            await self._stop()
            raise

    async def events(self, first: Response | None = None) -> AsyncGenerator[Event, None]:
        """Its output, to its end. Closing this any earlier kills it."""
        first = first or await self.begin()
        reader = Reader(self.route, self.id, attached=True)
        self._helpers = [_tasks.spawn(self._beat()), *([_tasks.spawn(self._feed())] if self._source else [])]
        try:
            async with contextlib.aclosing(reader.events(follow=True, first=first)) as events:
                async for event in events:
                    yield event
        except BaseException:
            await self._stop()
            raise
        self._finish()
        self.status = reader.status or self.status
        if self._failure:
            raise self._failure

    async def run(self, kept: Kept, on_output: Callable[[Output], object] | None = None) -> Result:
        decoder = Decoder()
        async with contextlib.aclosing(self.events()) as events:
            async for event in events:
                kept.add(event)
                if on_output:
                    await _portal.notify(on_output, decoder.decode(event))
        if on_output:
            for rest in decoder.finish():
                await _portal.notify(on_output, rest)
        return kept.result(self.status)

    async def detach(self) -> None:
        """Start it, give it all of its input, and leave it."""
        first = await self.begin()
        try:
            with first, contextlib.suppress(Error, msgspec.DecodeError):
                self.status = msgspec.json.decode(await first.whole(), type=commands.Command)
            if self._source:
                await inputs.feed(self.route, self.id, self._source)
        except BaseException:
            await self._stop()
            raise
        self._finish()

    async def _open(self) -> Response:
        body, retry, stale_since = msgspec.json.encode(self._start), self.route.retry(), None
        self.route = Route(self._sandbox, await entering.pod(self._sandbox))
        while True:
            uncertain, self._may_have_started = self._may_have_started, True
            # A task of its own, so that a cancellation can let it land and then kill what it started.
            self._attempt = _tasks.spawn(
                self.route.open("PUT", self.id, body=body, workspace=self._workspace)
            )
            await asyncio.wait([self._attempt])
            try:
                return self._attempt.result()
            except Error as error:
                self._may_have_started = uncertain or not _is_refusal(error)
                if error.reason not in _STALE:
                    await retry.wait(error)
                    continue
                if uncertain:
                    raise ApiError(
                        f"the pod of sandbox/{self._sandbox.name} went away, and the command may have run in "
                        "it; see what it did before you run it again",
                        code=409,
                        reason="PodChanged",
                    ) from error
                if stale_since and time.monotonic() > stale_since + _STALE_SECONDS:
                    raise
            await asyncio.sleep(_STALE_PAUSE_SECONDS if stale_since else 0)
            self.route = Route(self._sandbox, await entering.pod(self._sandbox, fresh=True))
            stale_since = stale_since or time.monotonic()

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(_HEARTBEAT_SECONDS)
            with contextlib.suppress(Error):  # if it matters, reading fails too
                await self.route.send(self.id, 0, b"")

    async def _feed(self) -> None:
        assert self._source
        try:
            await inputs.feed(self.route, self.id, self._source)
        except Exception as error:
            # It must neither wait for ever, nor take half of its input for the whole.
            self._failure = error
            while True:
                with contextlib.suppress(Error):
                    return await self._kill()
                await asyncio.sleep(1)

    async def _stop(self) -> None:
        self._finish()
        if self._may_have_started:
            await _tasks.clean_up(self._kill(), what=f"kill command {self.id}, which ends by itself in 30 s")

    async def _kill(self) -> None:
        if self._attempt is None:
            return
        if not self._attempt.done() and self._attempt.get_loop() is asyncio.get_running_loop():
            await asyncio.wait([self._attempt], timeout=_LANDING_SECONDS)
            self._attempt.cancel()
        try:
            await self.route.kill(self.id)
        except Error as error:
            # It never started, went with its pod, or is no longer ours to kill.
            if not (_is_refusal(error) or error.reason == "Closed"):
                raise

    def _finish(self) -> None:
        self._sandbox.connection.on_close.discard(self._kill)
        for helper in self._helpers:
            helper.cancel()
        if self._attempt:
            self._attempt.add_done_callback(_close_answer)


def _is_refusal(error: Error) -> bool:
    """After any other failure, the request may have taken effect."""
    return isinstance(error, ApiError) and 400 <= error.code < 500 and error.code != 408


def _close_answer(attempt: "asyncio.Task[Response]") -> None:
    if not attempt.cancelled() and attempt.exception() is None:
        attempt.result().close()
