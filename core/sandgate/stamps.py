"""Stamps: annotations that users cannot change. They are fixed at creation, or only the operator edits them.

Admission writes them or guards them, and puts them back when a `kubectl replace` leaves them out.
Status only mirrors them, so wiping it changes nothing.
"""

import base64
import datetime
import zlib
from collections.abc import Mapping, Sequence
from typing import Literal, TypeVar

import msgspec

from sandgate import names
from sandgate.checkpoints import Checkpoint, Guard
from sandgate.models.sandbox import Mount
from sandgate.models.template import TemplateSpec
from sandgate.permissions import Grant
from sandgate.reasons import Blocked, Reason

ORIGIN = f"{names.PREFIX}origin"
TEMPLATE = f"{names.PREFIX}template"
PLACEMENT = f"{names.PREFIX}placement"
COPY = f"{names.PREFIX}copy"
DRAFT = f"{names.PREFIX}draft"
ALL = (ORIGIN, TEMPLATE, PLACEMENT, COPY, DRAFT)

VERSION = 1
# Half of what Kubernetes allows for all of an object's annotations.
MAX_TEMPLATE_BYTES = 128 << 10
_MAX_MOUNTS_BYTES = 96 << 10


class Stamp(msgspec.Struct, frozen=True, kw_only=True, rename="camel"):
    version: int = VERSION

    def encode(self) -> str:
        return msgspec.json.encode(self, order="deterministic").decode()


class Origin(Stamp, frozen=True):
    """Who created an object and when, and for a Sandbox with which labels and template."""

    creator: str
    groups: tuple[str, ...]
    # Finer than creationTimestamp, since it orders the waiters for a Drive.
    created: str
    labels: dict[str, str]
    # The resourceVersion of the template at that moment, if it existed.
    template_version: str | None = None
    # The same for the namespace's policy.
    policy_version: str | None = None
    # For a fork or a snapshot: its source's UID once that exists, and the source's restore token then.
    source_uid: str | None = None
    source_restore: str | None = None

    @property
    def moment(self) -> float:
        return datetime.datetime.fromisoformat(self.created).timestamp()


class TemplateCopy(Stamp, frozen=True):
    """The template as it was when the Sandbox was created, compressed."""

    packed: str

    @classmethod
    def of(cls, spec: TemplateSpec) -> "TemplateCopy":
        text = spec.model_dump_json(by_alias=True, exclude_none=True, exclude={"pool"})
        return cls(packed=_pack(text.encode()))

    def spec(self) -> TemplateSpec:
        return TemplateSpec.model_validate_json(_unpack(self.packed))


class HeldDrive(msgspec.Struct, frozen=True, omit_defaults=True):
    """A Drive that a pod mounts, with the grant that the pod was given."""

    name: str
    uid: str
    grant: Grant
    # The draft that the pod writes in its place. The grant on the Drive itself is then to read.
    draft: str | None = None

    @property
    def written(self) -> str | None:
        """The Drive whose writer the pod is, if any."""
        return self.name if self.grant.writable else self.draft


class Upgrade(msgspec.Struct, frozen=True, kw_only=True):
    token: str
    state: Literal["Starting", "Done", "RolledBack"]
    # The way back. None if the Sandbox had no files yet.
    snapshot: str | None = None
    message: str | None = None


class PlacedPod(msgspec.Struct, frozen=True, kw_only=True):
    """The one pod that is the Sandbox's, and what it was granted, by mount point."""

    name: str
    uid: str
    drives: dict[str, HeldDrive]
    # Recorded before the node hears of the pod, so the operator knows whom to wait for.
    node: str | None = None
    warm: bool = False
    # Each workspace's image by digest, once its container has started.
    images: dict[str, str] = {}
    # The names under which those were asked for.
    tags: dict[str, str] = {}
    # Why the pod is being stopped.
    retiring: str | None = None
    fate: Literal["Replaced", "Paused", "Restored"] = "Replaced"
    # It is gone, and its agent has said that nothing ran in it.
    never_ran: bool = False
    # It lost its mounts, and with them whatever was only in the kernel's write cache.
    cache_lost: bool | msgspec.UnsetType = msgspec.UNSET


class Placement(Stamp, frozen=True):
    """The operator's state of a Sandbox: its present pod, and what the next one starts from."""

    pod: PlacedPod | None = None
    pods_made: int = 0
    last_made: int = 0
    last_replacement: str | None = None
    # The last pod that ran went without a final checkpoint, or lost its write cache.
    changes_lost: bool = False
    # Its last claim on a pool pod failed, so the next pod is created for it.
    cold: bool = False
    # When it was started or last resumed.
    awake_since: int | None = None
    # What the next pod starts from.
    checkpoint: Checkpoint | None = None
    # That checkpoint waits for the owner's confirmation, because access has widened since it was taken.
    held: bool = False
    # A fork has been given its source's checkpoint.
    forked: bool = False
    restored: str | None = None
    # Its deletion has begun to discard its files, so nothing may copy them any more.
    dropped: bool = False
    upgrade: Upgrade | None = None


class Copy(Stamp, frozen=True):
    """A SandboxSnapshot's content."""

    sandbox: str
    sandbox_uid: str
    template: str
    checkpoint: Checkpoint
    guard: Guard
    # Why the Sandbox's private secrets were withheld. The cause may be in the files.
    withheld: str | None = None
    # The Sandbox's `spec.mounts`, compressed. None if they were too large, or an older release took this.
    packed_mounts: str | None = None
    # Its `spec.egress.hosts`.
    hosts: tuple[str, ...] | None = None
    # The Sandbox's copy of its template, if this was taken for an upgrade. A restore brings that back too.
    packed_template: str | None = None

    def mounts(self) -> list[Mount] | None:
        if self.packed_mounts is None:
            return None
        return [Mount.model_validate(each) for each in msgspec.json.decode(_unpack(self.packed_mounts))]


class Draft(Stamp, frozen=True):
    """What makes a Drive a draft."""

    sandbox: str
    sandbox_uid: str
    mount_point: str
    source: str
    source_uid: str
    source_owner: str | None
    # The grant's folder, which is all that it shows.
    path: str
    # Who may enter the Sandbox, as last recorded.
    guard: Guard
    # When the Sandbox went.
    ended: int | None = None


def pack_mounts(mounts: Sequence[Mount]) -> str | None:
    packed = _pack(msgspec.json.encode([each.to_json() for each in mounts]))
    return packed if len(packed) <= _MAX_MOUNTS_BYTES else None


def _pack(text: bytes) -> str:
    return base64.b64encode(zlib.compress(text)).decode()


def _unpack(packed: str) -> bytes:
    return zlib.decompress(base64.b64decode(packed))


S = TypeVar("S", bound=Stamp)


def read(annotations: Mapping[str, str], key: str, kind: type[S]) -> S | None:
    if key not in annotations:
        return None
    try:
        version = msgspec.json.decode(annotations[key], type=Stamp).version
        if version == VERSION:
            return msgspec.json.decode(annotations[key], type=kind)
    except msgspec.DecodeError as error:
        raise Blocked(Reason.INVALID_SPEC, f"The annotation {key} is damaged ({error}).") from error
    raise Blocked(Reason.INVALID_SPEC, f"The annotation {key} has version {version}; upgrade Sandgate.")
