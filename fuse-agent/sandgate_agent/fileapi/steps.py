"""What the two halves of an operation say to each other. Paths start at the root of the grant."""

from collections.abc import Sequence
from typing import Protocol

import msgspec

from sandgate.files import Failure
from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi.paths import Path

# No step carries or returns much more than this, which bounds both memory and a mount's wait.
PIECE_BYTES = 1 << 20


class Caller(msgspec.Struct, frozen=True):
    user: str
    scope: Path  # the grant's root in the Drive


class Conditions(msgspec.Struct, frozen=True):
    """ETags, or `*`."""

    match: tuple[str, ...] = ()
    none_match: tuple[str, ...] = ()


class Attributes(msgspec.Struct, frozen=True):
    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    mtime_ns: int | None = None


class _Step(msgspec.Struct, frozen=True, array_like=True, tag=True):
    pass


class Stat(_Step, frozen=True):
    """Also opens a file for `Read`."""

    path: Path


class Read(_Step, frozen=True):
    """Fails if the open file has been written to."""

    offset: int
    size: int


class Walk(_Step, frozen=True):
    """Some of what follows `after` in a directory. Only no items mean the end.

    With `contents`, small files come whole. A large one is the last item, and is opened for `Read`.
    """

    path: Path
    after: Path
    limit: int
    recursive: bool
    contents: bool = False


class Begin(_Step, frozen=True):
    """Start a draft, unless it is plain already that it could not be installed."""

    path: Path
    size: int = 0
    conditions: Conditions = Conditions()
    target: bytes | None = None


class Resume(_Step, frozen=True):
    """As `Begin`, with the draft of an upload."""

    path: Path
    upload: str
    offset: int
    size: int
    conditions: Conditions


class Append(_Step, frozen=True):
    data: bytes


class Install(_Step, frozen=True):
    path: Path
    attributes: Attributes
    conditions: Conditions = Conditions()


class Link(_Step, frozen=True):
    """`source` must be a file that this request has installed."""

    path: Path
    source: Path
    attributes: Attributes


class Progress(_Step, frozen=True):
    path: Path
    upload: str


class Abandon(_Step, frozen=True):
    path: Path
    upload: str


class MakeDirectory(_Step, frozen=True):
    path: Path
    attributes: Attributes


class Move(_Step, frozen=True):
    path: Path
    to: Path
    overwrite: bool
    attributes: Attributes
    conditions: Conditions


class Remove(_Step, frozen=True):
    """Of a tree it removes a part, and returns the inode for as long as that is still there."""

    path: Path
    recursive: bool
    conditions: Conditions = Conditions()


class Sync(_Step, frozen=True):
    pass


Step = (
    Stat
    | Read
    | Walk
    | Begin
    | Resume
    | Append
    | Install
    | Link
    | Progress
    | Abandon
    | MakeDirectory
    | Move
    | Remove
    | Sync
)


class Item(msgspec.Struct, frozen=True, array_like=True, gc=False):
    path: bytes  # from the directory, without a leading slash
    inode: rows.Inode
    data: bytes | None = None


class Outcome(msgspec.Struct):
    """Of a batch, which stops at its first failure. Each result is that of the last step to give one."""

    done: int = 0
    failure: tuple[int, str, str] | None = None
    inode: rows.Inode | None = None
    data: bytes = b""
    items: list[Item] = []

    @property
    def found(self) -> rows.Inode:
        assert self.inode is not None
        return self.inode


class Transport(Protocol):
    """One request's way to the Drive. When it closes, what the request held or left half done goes."""

    async def run(self, batch: Sequence[Step]) -> Outcome: ...


async def ask(line: Transport, *batch: Step) -> Outcome:
    outcome = await line.run(batch)
    if outcome.failure:
        raise Failure(*outcome.failure)
    return outcome
