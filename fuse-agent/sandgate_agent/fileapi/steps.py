"""The steps that the HTTP half of an operation sends to the executor, and their outcome.

Paths start at the root of the grant. A step's class name is its tag on the wire, so it must not change.
"""

from collections.abc import Sequence
from typing import Protocol

import msgspec

from sandgate.files import Failure
from sandgate_agent.drive.format import rows
from sandgate_agent.fileapi.paths import Path

# No step carries or returns much more than this. That bounds memory, and how long a FUSE request waits.
PIECE_BYTES = 1 << 20
MAX_WALK_ITEMS = 128


class Caller(msgspec.Struct, frozen=True):
    """Who is asking, and which part of the Drive they were granted."""

    user: str
    scope: Path  # the grant's root in the Drive


class Conditions(msgspec.Struct, frozen=True):
    """The values of If-Match and If-None-Match: ETags, or `*`."""

    match: tuple[str, ...] = ()
    none_match: tuple[str, ...] = ()


class Attributes(msgspec.Struct, frozen=True):
    """What a request sets on a file. None leaves an attribute as it is, or at its default."""

    mode: int | None = None
    uid: int | None = None
    gid: int | None = None
    mtime_ns: int | None = None


class _Step(msgspec.Struct, frozen=True, array_like=True, tag=True):
    pass


class Stat(_Step, frozen=True):
    """Find a path. A regular file is also opened for `Read`."""

    path: Path


class Read(_Step, frozen=True):
    """Read from the open file. It fails if the file has been written to since it was opened."""

    offset: int
    size: int


class Walk(_Step, frozen=True):
    """List the next items after `after` in a directory. Only an empty page means the end.

    With `contents`, small files come whole. A large one is the last item, and is opened for `Read`.
    """

    path: Path
    after: Path
    limit: int
    recursive: bool
    contents: bool = False


class Begin(_Step, frozen=True):
    """Start a temporary file. It fails early if the file could not be installed at `path`."""

    path: Path
    size: int = 0
    conditions: Conditions = Conditions()
    target: bytes | None = None


class Resume(_Step, frozen=True):
    """Like `Begin`, but start or continue the temporary file of a resumable upload."""

    path: Path
    upload: str
    offset: int
    size: int
    conditions: Conditions


class Append(_Step, frozen=True):
    """Add data to the temporary file."""

    data: bytes


class Install(_Step, frozen=True):
    """Give the temporary file its name, replacing any file that had it."""

    path: Path
    attributes: Attributes
    conditions: Conditions = Conditions()


class Link(_Step, frozen=True):
    """Make a hard link. `source` must be a file that this request has installed."""

    path: Path
    source: Path
    attributes: Attributes


class Progress(_Step, frozen=True):
    """Find an upload's temporary file, whose size says how much has arrived."""

    path: Path
    upload: str


class Abandon(_Step, frozen=True):
    """Discard an upload's temporary file."""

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
    """Remove a file, or part of a tree. It returns the inode for as long as some of the tree is left."""

    path: Path
    recursive: bool
    conditions: Conditions = Conditions()


class Sync(_Step, frozen=True):
    """Wait until the changes so far are durable."""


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
    """One result of a `Walk`."""

    path: bytes  # from the directory, without a leading slash
    inode: rows.Inode
    data: bytes | None = None


class Outcome(msgspec.Struct):
    """The result of a batch, which stops at its first failure.

    `inode`, `data` and `items` each come from the last step that gives one.
    """

    done: int = 0  # how many steps succeeded
    failure: tuple[int, str, str] | None = None  # the HTTP code, the reason and the message
    inode: rows.Inode | None = None
    data: bytes = b""
    items: list[Item] = []

    @property
    def found(self) -> rows.Inode:
        assert self.inode is not None
        return self.inode


class Transport(Protocol):
    """Carries one request's steps to the executor.

    Closing it releases the files that the request held, and discards what it left half done.
    """

    async def run(self, batch: Sequence[Step]) -> Outcome: ...


async def run(transport: Transport, *batch: Step) -> Outcome:
    """Run a batch, and raise its failure if it has one."""
    outcome = await transport.run(batch)
    if outcome.failure:
        raise Failure(*outcome.failure)
    return outcome
