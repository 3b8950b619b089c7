"""The output of a workspace's setup script and `command`. Each part is for those who could enter then."""

import contextlib
import fcntl
import os
import pathlib

import msgspec

from sandgate import commands, entry
from sandgate_agent.node.commands import buffers, retention

# The workspace's `command` waits once it has written this much while the agent is down.
_PIPE_BYTES = 256 << 10


class Part(msgspec.Struct, frozen=True):
    """The output from `offset` up to the next part. It is saved in the pod state, so it is a format."""

    offset: int
    audiences: tuple[commands.Audience, ...]


class WorkspaceLog:
    """Keeps what the launcher's relay copies into the `output` pipe."""

    def __init__(self, workspace: str, space: buffers.Space, pipe: pathlib.Path, parts: list[Part]) -> None:
        """`parts` is changed in place."""
        self.changes = buffers.Changes()
        self._workspace, self._space, self._parts = workspace, space, parts
        self._buffer = buffers.OutputBuffer(space, space.directory / f"{workspace}.log")
        self._buffer.load()
        self._pipe = os.open(pipe, os.O_RDWR | os.O_NONBLOCK | os.O_CLOEXEC)

    async def run(self) -> None:
        await self._buffer.take_next(self._pipe)
        with contextlib.suppress(OSError):
            fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        while True:
            self._buffer.drop_before(self._buffer.size - retention.kept_bytes(self._space.output_bytes))
            self.changes.notify()
            await self._buffer.take_next(self._pipe)

    def close(self) -> None:
        os.close(self._pipe)

    def narrow(self, audience: commands.Audience) -> None:
        """From now on, output is also only for this audience."""
        self._begin_part(commands.narrowed(self._parts[-1].audiences if self._parts else (), audience))

    def widen(self, audience: commands.Audience) -> None:
        """What is written from now on is for this whole audience."""
        if not self._parts or self._parts[-1].audiences != (audience,):
            self._buffer.take(self._pipe)
            self._begin_part((audience,))

    @property
    def status(self) -> commands.Command:
        return commands.Command(
            id=commands.WORKSPACE_LOG, workspace=self._workspace, user="", stdout_bytes=self._buffer.size
        )

    def read(
        self, stream: commands.Stream, offset: int, length: int, reader: entry.Attempt
    ) -> commands.Output | commands.Cut:
        if offset < self._buffer.start:
            return commands.Cut(stream, self._buffer.start)
        end = min((each.offset for each in self._parts if each.offset > offset), default=self._buffer.size)
        part = next((each for each in reversed(self._parts) if each.offset <= offset), None)
        if part is None or not commands.may_see(reader, part.audiences):
            return commands.Cut(stream, end, "Withheld")
        return commands.Output(stream, offset, self._buffer.read(offset, min(length, end - offset)))

    def _begin_part(self, audiences: tuple[commands.Audience, ...]) -> None:
        parts = self._parts
        if parts and parts[-1].offset == self._buffer.size:
            parts.pop()
        if not parts or parts[-1].audiences != audiences:
            parts.append(Part(self._buffer.size, audiences))
        while len(parts) > 1 and parts[1].offset <= self._buffer.start:
            del parts[0]
