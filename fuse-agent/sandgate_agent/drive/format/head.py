"""`head`: the one object of a Drive that changes, and then only by compare-and-swap."""

import re
from collections.abc import Callable
from typing import Any

import msgspec

from sandgate_agent.drive.base import errors
from sandgate_agent.drive.format import repacked
from sandgate_agent.store import backends, cas_object, envelope, stores

INDEX = "index/"  # one object for each namespace, so that they can be found without listing their packs

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,252}")


class Metadata(msgspec.Struct, frozen=True, kw_only=True):
    """Who a Drive belongs to. It is stored with the data, and means nothing to the engine."""

    uid: str | None = None  # of the Kubernetes object; None for `sandgate mount`
    owner: str | None = None
    permissions: list[Any] = []  # JSON values


class Commit(msgspec.Struct, frozen=True, kw_only=True):
    """One whole state of a tree. A snapshot is just a stored copy of one."""

    root: bytes
    next_inode: int
    inodes: int
    used_bytes: int
    time_ns: int
    # Who wrote it, and the last segment of that writer's journal that it includes.
    epoch: int
    segment: int


class LiveDrive(msgspec.Struct, frozen=True, kw_only=True):
    """A Drive that exists now, and is not in the trash."""

    born: int  # the epoch of its creation, which tells it from other Drives of the same name
    metadata: Metadata = msgspec.field(name="record")
    commit: Commit
    restored: str | None = None  # the token of the last restore


class DriveState(msgspec.Struct, frozen=True, kw_only=True):
    """One commit of one Drive, as a mark or a fork's ancestry keeps it."""

    drive: str
    born: int
    commit: Commit


class Trashed(msgspec.Struct, frozen=True, kw_only=True):
    """A deleted Drive, as the trash keeps it."""

    born: int
    metadata: Metadata = msgspec.field(name="record")
    commit: Commit
    deleted_ns: int
    restored: str | None = None


class Claim(msgspec.Struct, frozen=True, kw_only=True):
    """A writer's right to move `head`. The token is random, and the holder is a name for people."""

    token: str
    holder: str


class FencedWriter(msgspec.Struct, frozen=True, kw_only=True):
    """A writer that has lost the Drive, and the Drive as it left it. Its journal continues that commit."""

    claim: Claim
    epoch: int
    drive: LiveDrive
    fenced_ns: int


class Head(cas_object.Versioned, frozen=True, kw_only=True):
    """The state of one Drive name. It outlives the Drives of that name."""

    epoch: int = 0  # rises when a Drive is created, and with each new writer
    sweep: int = 0  # a collector raises it, so that unfinished uploads and copies start again
    drive: LiveDrive | None = None
    writer: Claim | None = None
    fenced: tuple[FencedWriter, ...] = msgspec.field(default=(), name="ousted")
    trashed: Trashed | None = None  # a deletion that may not have reached the trash yet
    expired: int = 0  # Drives born up to this epoch have left the trash, whatever is still stored there


def encode_trashed(value: Trashed) -> bytes:
    return envelope.seal(b"SGTR", value)


def decode_trashed(data: bytes, key: str) -> Trashed:
    return envelope.unseal(b"SGTR", data, Trashed, key)


def check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise errors.Misconfigured(
            f"{name!r} cannot name a namespace, a Drive or a snapshot: use letters, digits, '.', '_' and '-'"
        )


class NamespaceLocation:
    """One namespace in a store: the keys of its objects."""

    def __init__(self, store: stores.Store, namespace: str, timeout: float) -> None:
        check_name(namespace)
        self.store, self.namespace, self.timeout = store, namespace, timeout
        self.prefix = f"namespaces/{namespace}/"

    def __str__(self) -> str:
        return self.namespace

    def pack_key(self, pack: bytes) -> str:
        return f"{self.prefix}packs/{pack[:1].hex()}/{pack.hex()}"

    def repacked_key(self, pack: bytes) -> str:
        return self.pack_key(pack) + repacked.SUFFIX

    def add_to_index(self) -> None:
        self.store.put(INDEX + self.namespace, envelope.stamp(b"SGNS"))

    def drive(self, name: str) -> "DriveLocation":
        return DriveLocation(self.store, self.namespace, name, self.timeout)


class DriveLocation(NamespaceLocation):
    """One Drive in a store: the keys of its objects, and reading and changing its `head`."""

    def __init__(self, store: stores.Store, namespace: str, name: str, timeout: float) -> None:
        super().__init__(store, namespace, timeout)
        check_name(name)
        self.name = name
        self.head_key = f"{self.prefix}drives/{name}/head"
        self.trash_prefix = f"{self.prefix}trash/{name}/"
        self._head = cas_object.CasObject(store, self.head_key, b"SGHD", Head, timeout)

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    def trash_key(self, born: int) -> str:
        return f"{self.trash_prefix}{born:020d}"

    def read_head(self) -> Head | None:
        return self._head.read()

    def live_drive(self, found: Head | None, born: int | None = None) -> LiveDrive:
        """The Drive in a `head`. Raises `DriveNotFound` if there is none, or if it has another `born`."""
        if found is None or found.drive is None or born not in (None, found.drive.born):
            raise errors.DriveNotFound(str(self))
        return found.drive

    def read_live_drive(self) -> LiveDrive:
        return self.live_drive(self.read_head())

    def read_state(self, born: int | None = None) -> DriveState:
        live = self.live_drive(self.read_head(), born)
        return DriveState(drive=self.name, born=live.born, commit=live.commit)

    def update_head(self, decide: Callable[[Head | None], Head]) -> Head:
        return self._head.update(decide)

    def ensure_head(self) -> Head:
        """Make an empty `head` if there is none, because a collector cancels work by changing `head`."""

        def decide(old: Head | None) -> Head:
            if old is None:
                self.add_to_index()
            return old or Head()

        return self.update_head(decide)


def connect(store: stores.Store | str, timeout: float = 30.0) -> stores.Store:
    """Open a store if it is a URL, and give each of its calls a deadline."""
    return stores.DeadlineStore(backends.open_store(store) if isinstance(store, str) else store, timeout)


def locate_namespace(store: stores.Store | str, namespace: str, timeout: float = 30.0) -> NamespaceLocation:
    return NamespaceLocation(connect(store, timeout), namespace, timeout)


def locate(store: stores.Store | str, namespace: str, name: str, timeout: float = 30.0) -> DriveLocation:
    return locate_namespace(store, namespace, timeout).drive(name)
