"""What a command gives back, and how much of its output is kept."""

import codecs
import dataclasses
import functools
import reprlib
from collections.abc import Iterator

from sandgate import commands
from sandgate.client._changes.results import FileChange, Mark
from sandgate.client._text import plain
from sandgate.client.errors import CommandFailed, InvalidArgument

MAX_OUTPUT = 128 << 20

Event = commands.Output | commands.Cut

_CONTINUATION = bytes(range(0x80, 0xC0))
ENDINGS = {
    "TimedOut": "reached its time limit",
    "Killed": "was killed",
    "Abandoned": f"was killed, since its client was gone for {commands.ABANDON_SECONDS} s",
    "ShutOut": "was killed, since whoever started it may no longer enter",
    "Lost": "was lost: its container stopped, or its supervisor was killed",
}


@dataclasses.dataclass(frozen=True)
class Output:
    """A piece of a command's output."""

    stream: commands.Stream
    data: bytes
    # The same as UTF-8. A character that `data` ends in the middle of comes whole with the next piece.
    text: str
    # How many bytes are missing just before this piece.
    cut: int = 0
    # They are missing because the reader could not enter when they were written.
    withheld: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """A command that has ended."""

    id: str
    ending: commands.Ending
    # None unless its process exited by itself.
    exit_code: int | None
    duration: float
    stdout_bytes: bytes
    stderr_bytes: bytes
    # How many bytes are missing from the start of each.
    stdout_cut: int
    stderr_cut: int
    denials: tuple[commands.Denial, ...]
    denials_cut: bool
    # With `mark=True`: the mark from before it, and what has changed since. None if that could not be listed.
    mark: Mark | None = None
    changes: list[FileChange] | None = None

    def __repr__(self) -> str:
        short = reprlib.Repr()
        short.maxstring = 200
        stdout, stderr = (
            short.repr(each[:4096].decode(errors="replace"))
            for each in (self.stdout_bytes, self.stderr_bytes)
        )
        return (
            f"Result(ending={self.ending!r}, exit_code={self.exit_code}, stdout={stdout}, stderr={stderr}, "
            f"truncated={self.truncated}, denials={short.repr(self.denials)})"
        )

    @functools.cached_property
    def stdout(self) -> str:
        return _text(self.stdout_bytes, self.stdout_cut)

    @functools.cached_property
    def stderr(self) -> str:
        return _text(self.stderr_bytes, self.stderr_cut)

    @property
    def ok(self) -> bool:
        return self.exit_code == 0

    @property
    def timed_out(self) -> bool:
        return self.ending == "TimedOut"

    @property
    def truncated(self) -> bool:
        return bool(self.stdout_cut or self.stderr_cut)


def check(result: Result) -> None:
    if not result.ok:
        how = ENDINGS.get(result.ending, f"exited with {result.exit_code}")
        said = plain(result.stderr_bytes[-400:].decode(errors="replace").strip())
        raise CommandFailed(f"command {result.id} {how}" + (f": {said}" if said else ""), result=result)


class Tail:
    """The last bytes of one stream, with no gap in them."""

    def __init__(self) -> None:
        self.start, self.data = 0, bytearray()

    @property
    def end(self) -> int:
        return self.start + len(self.data)

    def drop_before(self, offset: int) -> None:
        if offset > self.start:
            del self.data[: offset - self.start]
            self.start = offset


class Kept:
    """The last `limit` bytes of each stream."""

    def __init__(self, limit: int) -> None:
        if not isinstance(limit, int) or limit < 0:
            raise InvalidArgument(f"max_output is {limit!r}; give a number of bytes, or 0 to keep none")
        self._limit = limit
        self.tails = {stream: Tail() for stream in commands.STREAMS}

    def append(self, event: Event) -> int:
        """Add without dropping. Returns the offset before which the stream is no longer to be kept."""
        if isinstance(event, commands.Cut):
            return event.offset
        tail = self.tails[event.stream]
        tail.data += event.data
        return tail.end - self._limit

    def add(self, event: Event) -> None:
        self.tails[event.stream].drop_before(self.append(event))

    def result(self, status: commands.Command) -> Result:
        stdout, stderr = self.tails["stdout"], self.tails["stderr"]
        return Result(
            id=status.id,
            ending=status.ending or "Lost",
            exit_code=status.exit_code,
            duration=status.duration or 0.0,
            stdout_bytes=bytes(stdout.data),
            stderr_bytes=bytes(stderr.data),
            stdout_cut=stdout.start,
            stderr_cut=stderr.start,
            denials=status.denials,
            denials_cut=status.denials_cut,
        )


class Decoder:
    """Turns events into Outputs."""

    def __init__(self) -> None:
        incremental = codecs.getincrementaldecoder("utf-8")
        self._decoders = {stream: incremental("replace") for stream in commands.STREAMS}
        self._offsets = dict.fromkeys(commands.STREAMS, 0)
        # After a cut, how many more bytes could belong to a character that began in it.
        self._stray = dict.fromkeys(commands.STREAMS, 0)

    def decode(self, event: Event) -> Output:
        stream, decoder = event.stream, self._decoders[event.stream]
        if isinstance(event, commands.Cut):
            missing, self._offsets[stream] = event.offset - self._offsets[stream], event.offset
            self._stray[stream] = 3
            decoder.reset()
            return Output(stream, b"", "", cut=missing, withheld=event.reason == "Withheld")
        self._offsets[stream] += len(event.data)
        whole = _without_stray(event.data, self._stray[stream])
        self._stray[stream] = 0 if whole else self._stray[stream] - len(event.data)
        return Output(stream, event.data, decoder.decode(whole))

    def finish(self) -> Iterator[Output]:
        """For a stream that ends in the middle of a character."""
        for stream, decoder in self._decoders.items():
            if text := decoder.decode(b"", final=True):
                yield Output(stream, b"", text)


def _without_stray(data: bytes, most: int) -> bytes:
    head = data[:most]
    return data[len(head) - len(head.lstrip(_CONTINUATION)) :]


def _text(data: bytes, cut: int) -> str:
    return _without_stray(data, 3 if cut else 0).decode(errors="replace")
