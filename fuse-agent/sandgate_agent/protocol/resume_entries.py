"""What a worker writes in its ledger. The next worker may be of a later release.

Tags and the order of fields are the format. A new field needs a default; any other change, a new `VERSION`.
"""

from collections.abc import Callable

import msgspec

from sandgate_agent.audit.record import repeat_counts
from sandgate_agent.drive.format import rows
from sandgate_agent.drive.ops import reports
from sandgate_agent.fuse.transport import wire
from sandgate_agent.protocol import messages

VERSION = 1


class _Record(msgspec.Struct, array_like=True, gc=False):
    pass


class Found(_Record, tag=0):
    ino: int
    parent: int
    name: bytes
    directory: bool
    linked: bool


class Named(_Record, tag=1):
    ino: int
    parent: int
    name: bytes


class Unnamed(_Record, tag=2):
    ino: int
    parent: int
    name: bytes


class Linked(_Record, tag=3):
    ino: int


class Forgotten(_Record, tag=4):
    ino: int
    lookups: int


class Bucket(_Record, tag=5):
    """Of `table.Table`, as it packs them."""

    key: int
    packed: bytes


class Missed(_Record, tag=6):
    parent: int
    name: bytes


class MissesAged(_Record, tag=7):
    pass


class MissesTaken(_Record, tag=8):
    parent: int


class Doubted(_Record, tag=9):
    parent: int
    name: bytes
    still: bool


class Opened(_Record, tag=10):
    handle: int
    ino: int
    directory: bool
    writing: bool
    uid: int
    pid: int


class Closed(_Record, tag=11):
    handle: int


class LastPath(_Record, tag=12):
    slot: int
    number: int
    path: bytes | None


class Node(_Record):
    inode: rows.Inode
    path: tuple[bytes, ...]
    content: bytes | None  # None for a directory


class Standing(_Record, tag=13):
    """One volume. It replaces the slot's earlier ones."""

    slot: int
    directory: str
    base: int  # of its inode numbers
    spec: messages.DataVolume | messages.RunVolume | None = None  # a RunVolume's files are in `nodes`
    released: bool = False
    kernel_is_behind: bool = False
    nodes: tuple[Node, ...] = ()
    position: reports.Position | None = None  # of a reader
    closing: tuple[messages.DriveSpec, ...] = ()


class Agreed(_Record, tag=14):
    terms: wire.Terms


class Applied(_Record, tag=15):
    """A request whose change is in the journal, and which a dead worker may not have answered."""

    id: int


class Unanswered(_Record, tag=16):
    """The requests that were waiting when a worker left in good order."""

    requests: list[wire.Request]


OfCache = Found | Named | Unnamed | Linked | Forgotten | Bucket | Missed | MissesAged | MissesTaken | Doubted
Record = OfCache | Opened | Closed | LastPath | Standing | Agreed | Applied | Unanswered | repeat_counts.Entry
Note = Callable[[Record], None]


def ignore(record: Record) -> None:
    """The `Note` of whatever no other process will take over."""
