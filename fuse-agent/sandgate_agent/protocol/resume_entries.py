"""The entries of a worker's resume log. The worker that reads them may be of a later release.

The tags and the order of fields are the format; names are not stored. A new field needs a default. Any other
change needs a new `VERSION`.
"""

from collections.abc import Callable

import msgspec

from sandgate_agent.audit.record import repeat_counts
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops import reports
from sandgate_agent.protocol import messages

VERSION = 1


class _Entry(msgspec.Struct, array_like=True, gc=False):
    pass


class InodeCached(_Entry, tag=0):
    """A reply has given the kernel one more reference to an inode, under this name."""

    ino: int
    parent: int
    name: bytes
    directory: bool
    linked: bool


class NameAdded(_Entry, tag=1):
    """The kernel now knows the inode by this name."""

    ino: int
    parent: int
    name: bytes


class NameRemoved(_Entry, tag=2):
    """The kernel no longer knows the inode by this name."""

    ino: int
    parent: int
    name: bytes


class HardLinked(_Entry, tag=3):
    """The inode has been seen to have several names."""

    ino: int


class InodeForgotten(_Entry, tag=4):
    """The kernel has dropped this many references to the inode."""

    ino: int
    lookups: int


class InodeBucket(_Entry, tag=5):
    """A packed bucket of the inode table. Compaction writes these in place of the entries above."""

    key: int
    packed: bytes


class MissCached(_Entry, tag=6):
    """The kernel may remember that this name does not exist."""

    parent: int
    name: bytes


class MissesAged(_Entry, tag=7):
    """The recent misses have become the older ones, and the older ones are forgotten."""


class MissesDropped(_Entry, tag=8):
    """This directory's misses are no longer tracked."""

    parent: int


class StaleName(_Entry, tag=9):
    """A name has joined the queue of those to invalidate, or has left it if not `pending`."""

    parent: int
    name: bytes
    pending: bool


class HandleOpened(_Entry, tag=10):
    """A file or directory was opened, and by whom."""

    handle: int
    ino: int
    directory: bool
    writing: bool
    uid: int
    pid: int


class HandleClosed(_Entry, tag=11):
    handle: int


class LastPath(_Entry, tag=12):
    """Where a file was before it lost its name. A `path` of None removes that."""

    slot: int
    number: int
    path: bytes | None


class SecretsNode(_Entry):
    """A file or directory of a secrets tree."""

    inode: rows.Inode
    path: tuple[bytes, ...]
    content: bytes | None  # None for a directory


class VolumeState(_Entry, tag=13):
    """All that another worker needs to restore one volume. It replaces the slot's earlier entries."""

    slot: int
    directory: str
    ino_base: int
    spec: messages.VolumeSpec | None = None  # a RunVolume's files are in `nodes`
    released: bool = False
    needs_recheck: bool = False  # the kernel's cache has not been checked against `spec` yet
    nodes: tuple[SecretsNode, ...] = ()
    position: reports.Position | None = None  # the commits that a reader shows
    closing: tuple[messages.DriveSpec, ...] = ()  # replaced Drives that still have to publish


class SavedInitOffer(_Entry):
    """The fields of the FUSE layer's `wire.InitOffer`."""

    unique: int
    minor: int
    read_ahead: int
    flags: int


class KernelInit(_Entry, tag=14):
    """The kernel sends INIT only once, so later workers learn its offer from here."""

    offer: SavedInitOffer


class RequestApplied(_Entry, tag=15):
    """A request whose change is in the journal, and which a dead worker may not have answered."""

    id: int


class SavedRequest(_Entry):
    """The fields of the FUSE layer's `wire.Request`."""

    opcode: int
    unique: int
    ino: int
    uid: int
    gid: int
    pid: int
    body: bytes
    data: bytes


class UnansweredRequests(_Entry, tag=16):
    """The requests that were waiting when a worker shut down cleanly."""

    requests: list[SavedRequest]


CacheEntry = (
    InodeCached
    | NameAdded
    | NameRemoved
    | HardLinked
    | InodeForgotten
    | InodeBucket
    | MissCached
    | MissesAged
    | MissesDropped
    | StaleName
)
Entry = (
    CacheEntry
    | HandleOpened
    | HandleClosed
    | LastPath
    | VolumeState
    | KernelInit
    | RequestApplied
    | UnansweredRequests
    | repeat_counts.Entry
)
Append = Callable[[Entry], None]


def discard(entry: Entry) -> None:
    """The `Append` for state that no other process will take over."""
