"""What the operator asks an agent to do in the store. Only agents reach it.

Each request can be repeated, and names the type of its answer.
"""

from typing import ClassVar, Generic, TypeVar

import msgspec

from sandgate.permissions import Record

T = TypeVar("T")


class StoredDrive(msgspec.Struct, frozen=True, kw_only=True):
    record: Record
    # Tells this Drive from earlier and later ones of its name.
    lineage: int
    used_bytes: int
    holder: str | None = None
    restored: str | None = None


class StoredSnapshot(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    drive: str
    uid: str | None
    # The Drive's present owner and permissions while it exists, so that tightening them covers snapshots.
    record: Record
    used_bytes: int
    taken: float


class Verdict(msgspec.Struct, frozen=True, kw_only=True):
    """The result of verifying a Drive."""

    files: int
    bytes: int
    faults: list[str]


class Collected(msgspec.Struct, frozen=True, kw_only=True):
    """What a garbage collection deleted."""

    packs: int
    bytes: int
    faults: list[str]
    # If time ran out, the namespace to ask the same agent to resume with.
    resume: str = ""


class Request(msgspec.Struct, Generic[T], frozen=True, tag=True):
    """A subclass's name is sent as its tag, so renaming one would break a rolling upgrade."""

    answer: ClassVar[object] = None
    # Takes as long as the data is large, so it has no deadline.
    slow: ClassVar[bool] = False


class About(Request[T], Generic[T], frozen=True):
    """A request about one named Drive, snapshot or checkpoint."""

    namespace: str
    name: str


class FindDrive(About[StoredDrive | None], frozen=True):
    answer = StoredDrive | None


class FindDeleted(About[list[StoredDrive]], frozen=True):
    """The latest comes first."""

    answer = list[StoredDrive]


class KeepDrive(About[None], frozen=True):
    """Create the Drive if it is new, and store this owner and these permissions."""

    record: Record


class Fork(About[None], frozen=True, kw_only=True):
    record: Record
    snapshot: str | None = None
    drive: str | None = None
    # With `drive`: take that Drive from the trash.
    lineage: int | None = None


class Restore(About[str | None], frozen=True):
    """The answer names the snapshot of the state before, unless this token was applied already."""

    answer = str | None
    snapshot: str
    token: str


class Oust(About[bool], frozen=True):
    """Fence the writer, if it is this one."""

    answer = bool
    holder: str


class TrashDrive(About[None], frozen=True):
    uid: str


class DiscardDrive(About[None], frozen=True):
    """Delete a draft. It does not go to the trash, from which it could be forked."""

    uid: str


class FindSource(About[str | None], frozen=True):
    """The Drive that this one is a fork of, if that still exists."""

    answer = str | None


class IsMerged(About[bool], frozen=True):
    """Whether the Drive has been merged into its source, and has no other change in the folder."""

    answer = bool
    folder: str


class Verify(About[Verdict], frozen=True):
    answer = Verdict
    slow = True


class FindSnapshot(About[StoredSnapshot | None], frozen=True):
    answer = StoredSnapshot | None


class TakeSnapshot(About[None], frozen=True):
    drive: str
    uid: str


class KeepSnapshot(About[None], frozen=True):
    """Bind the snapshot to this object, and store its Drive's present owner and permissions with it."""

    uid: str


class DeleteSnapshot(About[None], frozen=True):
    uid: str


class ListSnapshots(Request[dict[str, str]], frozen=True):
    """Each snapshot's Drive, by the snapshot's name."""

    answer = dict[str, str]
    slow = True
    namespace: str


class Collect(Request[Collected], frozen=True):
    """An agent of the first release ignores all but `keep_trash`, and collects everything."""

    answer = Collected
    slow = True
    keep_trash: float
    repack: bool = False
    # Pause after about this long.
    seconds: float | None = None
    # Pass over the namespaces before this one.
    resume: str = ""


class ListCheckpoints(Request[dict[str, list[str]]], frozen=True):
    """Their ids, by namespace."""

    answer = dict[str, list[str]]
    slow = True


class DeleteCheckpoint(About[None], frozen=True):
    pass


class ListMarks(Request[dict[str, list[str]]], frozen=True):
    """The UIDs of the Sandboxes that have marks, by namespace."""

    answer = dict[str, list[str]]
    slow = True


class DeleteMarks(About[None], frozen=True):
    """The name is a Sandbox's UID."""


AnyRequest = (
    FindDrive
    | FindDeleted
    | KeepDrive
    | Fork
    | Restore
    | Oust
    | TrashDrive
    | DiscardDrive
    | FindSource
    | IsMerged
    | ListMarks
    | DeleteMarks
    | Verify
    | FindSnapshot
    | TakeSnapshot
    | KeepSnapshot
    | DeleteSnapshot
    | ListSnapshots
    | Collect
    | ListCheckpoints
    | DeleteCheckpoint
)

_SANDBOX = "Sandbox "


def holder(sandbox: str, pod_uid: str) -> str:
    """The writer's name in `head` while a pod holds the Drive."""
    return f"{_SANDBOX}{sandbox} (pod {pod_uid})"


def is_sandbox(holder: str) -> bool:
    return holder.startswith(_SANDBOX)
