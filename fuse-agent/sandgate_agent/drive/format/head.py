"""`head`: the one object of a Drive that changes, and then only by compare-and-swap."""

import re
from collections.abc import Callable
from typing import Any

import msgspec

from sandgate_agent.drive.base import errors
from sandgate_agent.store import cas_object, envelope, stores

INDEX = "index/"  # one object for each namespace, so that they can be found without listing their packs

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,252}")


class Metadata(msgspec.Struct, frozen=True, kw_only=True):
    """Who a Drive belongs to. It is stored with the data, and means nothing to the engine."""

    uid: str | None = None  # of the Kubernetes object; None for `sandgate mount`
    owner: str | None = None
    permissions: list[Any] = []  # JSON values


class Commit(msgspec.Struct, frozen=True, kw_only=True):
    """One whole state of a tree. Whoever keeps a copy of this keeps a snapshot."""

    root: bytes
    next_inode: int
    inodes: int
    used_bytes: int
    time_ns: int
    # Who wrote it, and the last segment of that writer's journal that it includes.
    epoch: int
    segment: int


class Living(msgspec.Struct, frozen=True, kw_only=True):
    born: int  # the epoch of its creation, which tells it from other Drives of the same name
    metadata: Metadata = msgspec.field(name="record")
    commit: Commit
    restored: str | None = None  # the token of the last restore


class Trashed(msgspec.Struct, frozen=True, kw_only=True):
    born: int
    metadata: Metadata = msgspec.field(name="record")
    commit: Commit
    deleted_ns: int
    restored: str | None = None


class Claim(msgspec.Struct, frozen=True, kw_only=True):
    token: str
    holder: str


class Ousted(msgspec.Struct, frozen=True, kw_only=True):
    """A fenced writer, and the Drive as it left it: its journal continues that commit."""

    claim: Claim
    epoch: int
    drive: Living
    fenced_ns: int


class Head(cas_object.Revised, frozen=True, kw_only=True):
    epoch: int = 0
    sweep: int = 0  # a collector raises it to make uploads and copies that have not landed start again
    drive: Living | None = None
    writer: Claim | None = None
    fenced: tuple[Ousted, ...] = msgspec.field(default=(), name="ousted")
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
    """Where one namespace's objects are."""

    def __init__(self, store: stores.Store, namespace: str, timeout: float) -> None:
        check_name(namespace)
        self.store, self.namespace, self.timeout = store, namespace, timeout
        self.prefix = f"namespaces/{namespace}/"

    def __str__(self) -> str:
        return self.namespace

    def pack_key(self, pack: bytes) -> str:
        return f"{self.prefix}packs/{pack[:1].hex()}/{pack.hex()}"

    def enter_in_index(self) -> None:
        self.store.put(INDEX + self.namespace, envelope.stamp(b"SGNS"))

    def drive(self, name: str) -> "DriveLocation":
        return DriveLocation(self.store, self.namespace, name, self.timeout)


class DriveLocation(NamespaceLocation):
    """Where one Drive's objects are."""

    def __init__(self, store: stores.Store, namespace: str, name: str, timeout: float) -> None:
        super().__init__(store, namespace, timeout)
        check_name(name)
        self.name = name
        self.head_key = f"{self.prefix}drives/{name}/head"
        self.trash_prefix = f"{self.prefix}trash/{name}/"
        self._head = cas_object.Cell(store, self.head_key, b"SGHD", Head, timeout)

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    def trash_key(self, born: int) -> str:
        return f"{self.trash_prefix}{born:020d}"

    def read_head(self) -> Head | None:
        return self._head.read()

    def live_drive(self, found: Head | None, born: int | None = None) -> Living:
        if found is None or found.drive is None or born not in (None, found.drive.born):
            raise errors.DriveNotFound(str(self))
        return found.drive

    def read_live_drive(self) -> Living:
        return self.live_drive(self.read_head())

    def update_head(self, decide: Callable[[Head | None], Head]) -> Head:
        return self._head.update(decide)

    def establish(self) -> Head:
        """Make an empty `head` if there is none: a collector can only cancel work on one that it can see."""

        def decide(old: Head | None) -> Head:
            if old is None:
                self.enter_in_index()
            return old or Head()

        return self.update_head(decide)


def reach(store: stores.Store | str, timeout: float = 30.0) -> stores.Store:
    return stores.DeadlineStore(stores.open_store(store) if isinstance(store, str) else store, timeout)


def locate_namespace(store: stores.Store | str, namespace: str, timeout: float = 30.0) -> NamespaceLocation:
    return NamespaceLocation(reach(store, timeout), namespace, timeout)


def locate(store: stores.Store | str, namespace: str, name: str, timeout: float = 30.0) -> DriveLocation:
    return locate_namespace(store, namespace, timeout).drive(name)
