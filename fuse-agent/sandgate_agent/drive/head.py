"""`head`: the one object of a Drive that changes, and then only by compare-and-swap."""

import re
import time
from collections.abc import Callable
from typing import Any

import msgspec

from sandgate_agent.drive import envelope, errors
from sandgate_agent.drive import store as stores

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,252}")


class Record(msgspec.Struct, frozen=True, kw_only=True):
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
    record: Record
    commit: Commit


class Trashed(msgspec.Struct, frozen=True, kw_only=True):
    born: int
    record: Record
    commit: Commit
    deleted_ns: int


class Claim(msgspec.Struct, frozen=True, kw_only=True):
    token: str
    holder: str


class Ousted(msgspec.Struct, frozen=True, kw_only=True):
    """A fenced writer, and the commit that its journal continues."""

    claim: Claim
    epoch: int
    commit: Commit
    fenced_ns: int


class Head(msgspec.Struct, frozen=True, kw_only=True):
    revision: int = 0  # rises with every swap, so that no version of `head` ever comes back
    epoch: int = 0
    sweep: int = 0  # a collector raises it to make the writer upload again what is not yet committed
    drive: Living | None = None
    writer: Claim | None = None
    ousted: tuple[Ousted, ...] = ()
    trashed: Trashed | None = None  # a deletion that may not have reached the trash yet


def encode(value: Head | Trashed) -> bytes:
    return envelope.seal(b"SGHD" if isinstance(value, Head) else b"SGTR", value)


def decode_trashed(data: bytes, key: str) -> Trashed:
    return envelope.unseal(b"SGTR", data, Trashed, key)


class Place:
    """Where one Drive's objects are."""

    def __init__(self, store: stores.Store, namespace: str, name: str, timeout: float) -> None:
        for part in namespace, name:
            if not _NAME.fullmatch(part):
                raise errors.Misconfigured(
                    f"{part!r} cannot name a namespace or a Drive: use letters, digits, '.', '_' and '-'"
                )
        self.store, self.namespace, self.name, self.timeout = store, namespace, name, timeout
        self.head_key = f"namespaces/{namespace}/drives/{name}/head"
        self.trash_prefix = f"namespaces/{namespace}/trash/{name}/"

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"

    def pack_key(self, pack: bytes) -> str:
        return f"namespaces/{self.namespace}/packs/{pack[:1].hex()}/{pack.hex()}"

    def read(self) -> Head | None:
        return self._read()[0]

    def living(self, found: Head | None) -> Living:
        if found is None or found.drive is None:
            raise errors.DriveNotFound(str(self))
        return found.drive

    def update(self, decide: Callable[[Head | None], Head]) -> Head:
        """Swap `head` for what `decide` makes of it, unless that is the same.

        A swap that was stored can still be reported as a conflict, so `decide` must recognise its own work.
        """
        deadline = time.monotonic() + self.timeout
        conflicts = 0
        while True:
            old, version = self._read()
            new = decide(old)
            if new == old:
                return new
            if conflicts > 1 and time.monotonic() > deadline:
                raise errors.StoreUnavailable(f"the store keeps refusing to replace {self.head_key}")
            new = msgspec.structs.replace(new, revision=old.revision + 1 if old else 1)
            if version is None:
                stored = self.store.create(self.head_key, encode(new))
            else:
                stored = self.store.swap(self.head_key, encode(new), expected=version)
            if stored:
                return new
            time.sleep(min(0.05, 0.001 * conflicts))
            conflicts += 1

    def _read(self) -> tuple[Head | None, str | None]:
        stored = self.store.get(self.head_key)
        if stored is None:
            return None, None
        return envelope.unseal(b"SGHD", stored.data, Head, self.head_key), stored.version


def locate(store: stores.Store | str, namespace: str, name: str, timeout: float = 30.0) -> Place:
    opened = stores.open_store(store) if isinstance(store, str) else store
    return Place(stores.Deadlined(opened, timeout), namespace, name, timeout)
