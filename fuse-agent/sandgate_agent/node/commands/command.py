"""One supervised command, from its start to its ending."""

import asyncio
import contextlib
import errno
import functools
import logging
import os
import re
import shutil
import time
from collections.abc import Callable, Iterator, Mapping

import msgspec

from sandgate import commands, entry
from sandgate.files import Failure
from sandgate_agent.audit.record import command_denials
from sandgate_agent.node.commands import buffers, retention, saved_command
from sandgate_agent.node.commands.saved_command import SavedCommand

logger = logging.getLogger(__name__)

_EXIT = re.compile(rb"exit (\d{1,3})\n")
_MAX_STATUS_BYTES = 16
_INPUT_BACKLOG_BYTES, _INPUT_WAIT_SECONDS = 4 << 20, 10
_RETRY_SECONDS = 1


class Command:
    """Moves a command's script, input and output, and decides how it ends.

    All that it knows is in its directory, so a new agent makes it again from there.
    """

    def __init__(self, space: buffers.Space, saved: SavedCommand) -> None:
        self.saved, self.id = saved, saved.status.id
        self.changes = buffers.Changes()
        # Whether its client has been sent all of its output, and its ending.
        self.is_delivered = False
        # Who has been audited as reading its output.
        self.readers: set[str] = set()
        self._space, self._directory = space, space.directory / saved.slot.name
        self._outputs = {
            each: buffers.OutputBuffer(space, self._directory / each) for each in commands.STREAMS
        }
        # The client has all output before these offsets.
        self._received = dict.fromkeys(commands.STREAMS, 0)
        self._input: buffers.InputBuffer | None = None
        self._client_seen = time.monotonic()
        self._wake = asyncio.Event()

    @classmethod
    def prepare(cls, space: buffers.Space, saved: SavedCommand, *, script: bytes, given: bytes) -> "Command":
        """Write the files of a new command, with its first input. It does not exist until `save`."""
        space.mount()
        made = cls(space, saved)
        made._directory.mkdir()
        buffers.InputBuffer.create(made._directory / "script", script)
        if given or not saved.input_ended:
            buffers.InputBuffer.create(made._directory / "input", given)
        command_denials.create(made._directory, made.id)
        return made

    @classmethod
    def recover(cls, space: buffers.Space, saved: SavedCommand) -> "Command":
        made = cls(space, saved)
        for stream, output in made._outputs.items():
            output.load()
            made._received[stream] = output.start
        return made

    @property
    def has_ended(self) -> bool:
        return self.saved.status.ending is not None

    @property
    def status(self) -> commands.Command:
        sizes = {f"{stream}_bytes": output.size for stream, output in self._outputs.items()}
        return msgspec.structs.replace(self.saved.status, **sizes)

    @property
    def is_waiting_for_client(self) -> bool:
        """Whether it cannot write on until its client says what it has received."""
        return any(map(self._is_full, commands.STREAMS))

    def is_visible_to(self, reader: entry.Attempt) -> bool:
        return commands.may_see(reader, self.saved.audiences)

    def save(self) -> None:
        saved_command.save(self._directory, self.saved)

    def read(
        self, stream: commands.Stream, offset: int, length: int, reader: entry.Attempt
    ) -> commands.Output | commands.Cut:
        output = self._outputs[stream]
        if not self.is_visible_to(reader):
            return commands.Cut(stream, output.size, "Withheld")
        if offset < output.start:
            return commands.Cut(stream, output.start)
        return commands.Output(stream, offset, output.read(offset, length))

    def note_client(self, received: Mapping[commands.Stream, int] | None = None) -> None:
        """Its client is still there, and has the output before these offsets."""
        self._client_seen = time.monotonic()
        if received:
            for stream, offset in received.items():
                self._received[stream] = max(self._received[stream], min(offset, self._outputs[stream].size))
            self.changes.notify()

    async def add_input(self, offset: int, data: bytes, *, end: bool) -> commands.Accepted:
        deadline = time.monotonic() + _INPUT_WAIT_SECONDS
        while (buffer := self._input) and not self.saved.input_ended:
            if offset > buffer.size:
                raise Failure(409, "Conflict", f"offset: it leaves a gap; send the input from {buffer.size}")
            new = data[buffer.size - offset :]
            limit = min(_INPUT_BACKLOG_BYTES, retention.kept_bytes(self._space.output_bytes))
            if new and buffer.unsent >= limit and (left := deadline - time.monotonic()) > 0:
                await self.changes.wait(left)
                continue
            if new and buffer.unsent < limit:
                buffer.append(new)
            if end and offset + len(data) == buffer.size:
                self.saved.input_ended = True
                self.save()
            self.changes.notify()
            break
        size = self._input.size if self._input else self.saved.input_bytes
        return commands.Accepted(size, closed=self.saved.input_ended)

    def begin_kill(self, ending: commands.Ending) -> None:
        """Have `supervise` kill it, unless it has an ending already."""
        if not self.has_ended and self.saved.killing is None:
            self.saved.killing = ending
            self._wake.set()
            with contextlib.suppress(OSError):  # a full tmpfs must not keep it alive
                self.save()

    async def kill(self, ending: commands.Ending) -> None:
        """Returns when it and all its descendants are gone."""
        self.begin_kill(ending)
        while not self.has_ended:
            await self.changes.wait()
        await self.saved.slot.cgroup.kill()
        self.saved.slot.cgroup.remove()

    def drop_output(self) -> None:
        for output in self._outputs.values():
            output.drop_all()

    def remove(self) -> None:
        self.drop_output()
        shutil.rmtree(self._directory, ignore_errors=True)

    async def supervise(
        self, *, reachable_since: Callable[[], float | None], on_ending: Callable[[commands.Command], None]
    ) -> None:
        """Returns once it has ended.

        `reachable_since` says since when a client could have got through, and is None while none can.
        """
        slot, exit_code = self.saved.slot, None
        with contextlib.ExitStack() as stack:
            pipes: dict[commands.Stream, int] = {}
            try:
                for stream in commands.STREAMS:
                    # Opened both ways, it never reads end of file.
                    pipes[stream] = stack.enter_context(_closing(slot.open(stream, os.O_RDWR)))
                exit_code = await self._run(pipes, reachable_since)
            except* OSError as errors:
                logger.error("Cannot supervise command %s: %s", self.id, errors.exceptions[0])
            if exit_code is None:
                await slot.cgroup.kill()
            for stream, pipe in pipes.items():
                await self._until_done(functools.partial(self._outputs[stream].take, pipe))
        denials, denials_cut = command_denials.read(self._directory)
        self.saved.status = msgspec.structs.replace(
            self.saved.status,
            ending="Exited" if exit_code is not None else self.saved.killing or "Lost",
            exit_code=exit_code,
            duration=time.monotonic() - self.saved.started,
            denials=denials,
            denials_cut=denials_cut,
        )
        self.saved.input_ended = True
        on_ending(self.saved.status)
        await self._until_done(self.save)
        self.changes.notify()
        # Let the answer go out first.
        await asyncio.sleep(0)
        slot.release()
        for name in ("script", "input", "status", command_denials.FILE):
            (self._directory / name).unlink(missing_ok=True)

    async def _run(
        self, pipes: Mapping[commands.Stream, int], reachable_since: Callable[[], float | None]
    ) -> int | None:
        """Move its bytes until it exits, and return its exit code. None means that it must be killed."""
        async with asyncio.TaskGroup() as group:
            work = [
                self._send_script(),
                self._send_input(),
                *(self._capture(*each) for each in pipes.items()),
            ]
            tasks = [group.create_task(each) for each in work]
            exit_code = await self._until_exit(reachable_since)
            for task in tasks:
                task.cancel()
        return exit_code

    async def _until_exit(self, reachable_since: Callable[[], float | None]) -> int | None:
        loop, saved = asyncio.get_running_loop(), self.saved
        with (
            _closing(saved.slot.open_status()) as pipe,
            _closing(os.open(self._directory / "status", os.O_RDWR | os.O_CREAT, 0o600)) as file,
        ):
            while saved.killing is None:
                text, is_over = _read_status(pipe, file)
                if found := _EXIT.match(text):
                    return int(found[1])
                if is_over:
                    return None
                now, deadlines = time.monotonic(), dict[commands.Ending, float]()
                if saved.time_limit is not None:
                    deadlines["TimedOut"] = saved.started + saved.time_limit
                if not saved.status.detached:
                    absent_since = max(self._client_seen, reachable_since() or now)
                    deadlines["Abandoned"] = absent_since + commands.ABANDON_SECONDS
                for ending in (ending for ending, deadline in deadlines.items() if deadline <= now):
                    self.begin_kill(ending)
                loop.add_reader(pipe, self._wake.set)
                try:
                    with contextlib.suppress(TimeoutError):
                        async with asyncio.timeout(min(deadlines.values()) - now if deadlines else None):
                            await self._wake.wait()
                finally:
                    loop.remove_reader(pipe)
                self._wake.clear()
        return None

    async def _send_script(self) -> None:
        with (
            contextlib.closing(buffers.InputBuffer(self._directory / "script")) as script,
            _closing(self.saved.slot.open("script", os.O_RDWR)) as pipe,
        ):
            while script.unsent:
                await script.send_next(pipe)

    async def _send_input(self) -> None:
        if not (path := self._directory / "input").exists():
            return
        self._input = buffer = buffers.InputBuffer(path)
        try:
            await self._send_until_end(buffer)
            self.saved.input_ended = True
            self.saved.slot.tell("eof", "")
            self.changes.notify()
        finally:
            self._input, self.saved.input_bytes = None, buffer.size
            buffer.close()

    async def _send_until_end(self, buffer: buffers.InputBuffer) -> None:
        try:
            with _closing(self.saved.slot.open("stdin", os.O_WRONLY)) as pipe:
                while buffer.unsent or not self.saved.input_ended:
                    if buffer.unsent:
                        await buffer.send_next(pipe)
                        self.changes.notify()
                    else:
                        await self.changes.wait()
        except OSError as error:
            # These two mean that the command has closed its input.
            if error.errno not in (errno.ENXIO, errno.EPIPE):
                raise

    async def _capture(self, stream: commands.Stream, pipe: int) -> None:
        output = self._outputs[stream]
        while True:
            while self._is_full(stream):
                await self.changes.wait()
            await output.take_next(pipe)
            oldest = output.size - retention.kept_bytes(self._space.output_bytes)
            output.drop_before(oldest if self.saved.status.detached else min(oldest, self._received[stream]))
            self.changes.notify()

    def _is_full(self, stream: commands.Stream) -> bool:
        unreceived = self._outputs[stream].size - self._received[stream]
        return not self.saved.status.detached and unreceived >= retention.kept_bytes(self._space.output_bytes)

    async def _until_done(self, step: Callable[[], object]) -> None:
        """Repeat a step while the tmpfs is full, since giving up would lose output or the ending."""
        while True:
            try:
                step()
                return
            except OSError as error:
                logger.warning("Cannot finish command %s yet: %s", self.id, error)
                await asyncio.sleep(_RETRY_SECONDS)


def _read_status(pipe: int, file: int) -> tuple[bytes, bool]:
    """What the supervisor has written, and whether that is all. `file` keeps it for the next agent."""
    size, is_over = os.fstat(file).st_size, False
    with contextlib.suppress(BlockingIOError):
        while not is_over:
            moved = os.splice(pipe, file, max(0, _MAX_STATUS_BYTES - size), None, size, os.SPLICE_F_NONBLOCK)
            size, is_over = size + moved, not moved
    return os.pread(file, size, 0), is_over


@contextlib.contextmanager
def _closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)
