"""What the node agent and a pod's worker say to each other.

The agent mounts a FUSE connection, and starts the worker with four descriptors:

1. The FUSE connection.
2. The control socket, a stream of `system.frames`. The agent sends a `Request`, and waits for its `Done`
   before it sends another. The worker may send `Status` at any time. When the socket closes, the worker
   exits without publishing; its journals and its unanswered requests stay for the next one.
3. A SOCK_SEQPACKET socket for the file API. Each packet is a `FileApiCall`, and passes a new stream socket.
   On that one, the agent sends batches of `fileapi.steps`, and gets an `Outcome` for each. For an
   undo or a merge it sends one of `changes.jobs` instead.
4. The connection's resume log. A worker that finds entries in it answers no FUSE request until it has
   applied a `Configure` without errors. See docs/internals/resuming.md.
"""

import enum
from typing import Literal

import msgspec

from sandgate.rules.advice import Tracked
from sandgate.rules.types import Layer
from sandgate_agent.audit.record.spec import AuditSpec as AuditSpec
from sandgate_agent.fileapi import steps


class Claimant(msgspec.Struct, frozen=True, kw_only=True):
    """What the Drive's stored permissions are checked against: the Drive object and the Sandbox's labels."""

    drive_uid: str
    labels: dict[str, str]


class DraftOf(msgspec.Struct, frozen=True, kw_only=True):
    """The Drive that a draft is forked from when it is first attached. Its permissions decide."""

    name: str
    uid: str


class DriveSpec(msgspec.Struct, frozen=True, kw_only=True):
    """A Drive, and the part of it that a mount was granted."""

    store_url: str
    namespace: str
    name: str
    state_dir: str
    cache_dir: str
    cache_limit: int
    journal_limit: int
    writable: bool
    holder: str  # how a second writer is told who has the Drive
    scope: str = "/"
    claimant: Claimant | None = None  # checked only on attaching: an existing mount keeps its grant
    take_over: bool = False
    disk_reserve: float = 0.0  # the fraction of the disk that the kubelet wants free
    private: bool = False  # the store is the pod's own, and its writers collect it
    quota: int | None = None
    durability: Literal["Node", "Store"] = "Node"
    sandbox_uid: str | None = None  # whose marks get the state in which the Drive is found
    draft_of: DraftOf | None = None


class DataVolume(msgspec.Struct, frozen=True, kw_only=True, tag="data"):
    """A declared path. Without a `drive` it is an empty directory that refuses every change."""

    directory: str
    mount_path: str
    uid: int = 0
    gid: int = 0
    drive: DriveSpec | None = None
    layers: tuple[Layer, ...] = ()


class RunVolume(msgspec.Struct, frozen=True, kw_only=True, tag="run"):
    """A workspace's read-only /run/sandbox, by relative path. It lives only in memory."""

    directory: str
    files: dict[str, bytes] = {}

    def __repr__(self) -> str:
        return f"RunVolume({self.directory}, {sorted(self.files)})"


VolumeSpec = DataVolume | RunVolume


class Features(enum.IntFlag):
    """What a connection is set up with. The kernel asks once, before any `Configure` has come."""

    NONE = 0
    IDMAP = 1  # the runtime may map the mount's owners into a user namespace
    WRITE_CACHE = 2


class Watchers(msgspec.Struct, frozen=True, kw_only=True):
    """Where the worker finds its own mount, and the processes that may watch files in it."""

    mount: str  # of the connection's root
    # Where to look for them: in this pod's cgroup, or else among all processes.
    cgroups: str | None = None
    pod_uid: str = ""


class Configure(msgspec.Struct, frozen=True, kw_only=True, tag="configure"):
    """The whole state that the connection should have. Sending it again changes nothing.

    Each volume is a directory of the connection's root. The list keeps its order and its directories for the
    life of the pod; all else may change. `Done` means that the new state also applies to whatever the kernel
    had cached. The agent freezes the pod around a change of rules.
    """

    volumes: tuple[VolumeSpec, ...]
    audit: AuditSpec | None = None
    # A store to connect to in advance, so that a Drive which comes later attaches sooner.
    expected_store: str | None = None
    # Where the worker may attach a throwaway Drive, also to speed up the real attach.
    scratch_dir: str | None = None
    watchers: Watchers | None = None
    resend: bool = True  # False treats the kernel as one that cannot resend requests


class Release(msgspec.Struct, frozen=True, tag="release"):
    """Stop serving data, publish every Drive and give it up. After an error it can be sent again."""


class Flush(msgspec.Struct, frozen=True, kw_only=True, tag="flush"):
    """`Done` means that every change acknowledged on this volume so far is published. The pod runs on."""

    directory: str


class Done(msgspec.Struct, frozen=True, kw_only=True, tag="done"):
    """The answer to a request. A volume that is named in `errors` keeps the state that it had."""

    errors: dict[str, str] = {}  # by the volume's directory
    refused: tuple[str, ...] = ()  # those of them that the stored permissions rule out
    lost: str | None = None  # why the connection can never be served again; it completes "Pod X ..."


class Advice(msgspec.Struct, frozen=True, kw_only=True):
    """What these rules will trip over."""

    layers: tuple[Layer, ...]
    tracked: tuple[Tracked, ...]


class VolumeStatus(msgspec.Struct, frozen=True, kw_only=True):
    """The usage and health of a volume's Drive."""

    used_bytes: int = 0
    unpublished_bytes: int = 0
    fault: str | None = None  # damage, a store that does not answer, or the loss of the Drive
    lag_seconds: float = 0.0  # the age of the oldest unpublished change, in whole seconds
    journal_bytes: int = 0
    published_ns: int = 0  # it changes with every commit that this pod writes
    advice: Advice | None = None


class Status(msgspec.Struct, frozen=True, kw_only=True, tag="status"):
    """Sent when it has changed, at most once a second, or at once for new advice."""

    volumes: dict[str, VolumeStatus]
    requests: int = 0  # FUSE requests answered since the worker started


class FileApiCall(msgspec.Struct, frozen=True):
    """One request of the file API, to the Drive that this volume writes."""

    directory: str
    caller: steps.Caller
    has_job: bool = False


Request = Configure | Release | Flush
Reply = Done | Status

MAX_CALL_BYTES = 64 << 10
