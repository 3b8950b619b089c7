"""The model's commands, which may run on over several of its turns. They have pipes, and no terminal."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from typing import Any

from agents.sandbox.errors import ExecTransportError, PtySessionNotFoundError
from agents.sandbox.session import pty_types
from agents.sandbox.session.pty_types import PtyExecUpdate

from sandgate import Error, InvalidArgument, Output, Result
from sandgate.client import _tasks
from sandgate.integrations import _excerpt, _notes

# For each call of a tool. The model may ask for less.
MAX_OUTPUT_BYTES = 100_000

# It takes the keywords `input` and `on_output`.
Run = Callable[..., Coroutine[Any, Any, Result]]

_INTERRUPT, _END_OF_FILE = "\x03", "\x04"
_NOT_STARTED, _INTERRUPTED, _KILLED = 126, 130, 137


class _Process:
    def __init__(self, run: Run, args: Sequence[str], *, takes_input: bool) -> None:
        self._args, self._takes_input = args, takes_input
        self._typed: asyncio.Queue[bytes | None] = asyncio.Queue()
        self._unread = _excerpt.Excerpt(MAX_OUTPUT_BYTES)
        self.task = _tasks.spawn(run(input=self._input() if takes_input else None, on_output=self._collect))

    def type(self, chars: str) -> None:
        if not self._takes_input:
            raise RuntimeError("stdin is not available for this process")  # the SDK matches these words
        text, ended, _ = chars.partition(_END_OF_FILE)
        self._typed.put_nowait(text.encode(errors="replace"))
        if ended:
            self._typed.put_nowait(None)
            self._takes_input = False

    def take_output(self) -> str:
        unread, self._unread = self._unread, _excerpt.Excerpt(MAX_OUTPUT_BYTES)
        return unread.text()

    def outcome(self) -> tuple[int, list[str]]:
        """The SDK takes a command with no exit code for one that still runs."""
        if self.task.cancelled():
            return _INTERRUPTED, ["The command was killed, with all that it started."]
        try:
            result = self.task.result()
        except InvalidArgument as error:
            return _NOT_STARTED, [str(error)]
        except Error as error:
            raise ExecTransportError(command=self._args, message=str(error), cause=error) from error
        return _KILLED if result.exit_code is None else result.exit_code, _notes.about(result)

    def _collect(self, piece: Output) -> None:
        self._unread.collect(piece)

    async def _input(self) -> AsyncIterator[bytes]:
        while (piece := await self._typed.get()) is not None:
            yield piece


class Processes:
    """A session's commands whose end the model has not seen yet, by the numbers that it knows them by."""

    def __init__(self) -> None:
        self._known: dict[int, _Process] = {}

    async def start(
        self, run: Run, args: Sequence[str], *, takes_input: bool, seconds: float, max_tokens: int | None
    ) -> PtyExecUpdate:
        if len(self._known) >= pty_types.PTY_PROCESSES_MAX:
            self._known = {number: each for number, each in self._known.items() if not each.task.done()}
        if len(self._known) >= pty_types.PTY_PROCESSES_MAX:
            said = f"[Too many commands are running. Send Ctrl-C to one of {sorted(self._known)}.]"
            return PtyExecUpdate(None, said.encode(), _NOT_STARTED, None)
        number = pty_types.allocate_pty_process_id(set(self._known))
        process = self._known[number] = _Process(run, args, takes_input=takes_input)
        try:
            return await self._update(
                number, pty_types.clamp_pty_yield_time_ms(int(seconds * 1000)), max_tokens
            )
        except asyncio.CancelledError:
            # Nobody has learnt its number, so nobody else could stop it.
            self._known.pop(number, None)
            await _stop([process])
            raise

    async def type(self, number: int, chars: str, *, seconds: float, max_tokens: int | None) -> PtyExecUpdate:
        if number not in self._known:
            raise PtySessionNotFoundError(session_id=number)
        if _INTERRUPT in chars:
            await _stop([self._known[number]])
        elif chars:
            self._known[number].type(chars)
        wait = pty_types.resolve_pty_write_yield_time_ms(
            yield_time_ms=int(seconds * 1000), input_empty=not chars
        )
        return await self._update(number, wait, max_tokens)

    async def kill_all(self) -> None:
        known, self._known = self._known, {}
        await _stop(list(known.values()))

    async def _update(self, number: int, milliseconds: int, max_tokens: int | None) -> PtyExecUpdate:
        if (process := self._known.get(number)) is None:
            raise PtySessionNotFoundError(session_id=number)
        await asyncio.wait([process.task], timeout=milliseconds / 1000)
        text, tokens = pty_types.truncate_text_by_tokens(process.take_output(), max_tokens)
        if not process.task.done():
            return PtyExecUpdate(number, text.encode(), None, tokens)
        self._known.pop(number, None)
        exit_code, notes = process.outcome()
        return PtyExecUpdate(None, _notes.appended(text, notes).encode(), exit_code, tokens)


async def _stop(processes: Sequence[_Process]) -> None:
    """The client kills a command whose call is cancelled."""
    for each in processes:
        each.task.cancel()
    if processes:
        await _tasks.clean_up(
            asyncio.wait([each.task for each in processes]), what="kill the agent's commands"
        )
