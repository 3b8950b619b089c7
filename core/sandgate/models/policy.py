"""SandboxPolicy: an organisation's defaults, limits and protected labels."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from sandgate import names
from sandgate.entry import Mode
from sandgate.models.base import Model, NotNull, Report, Resource, Size, Status, matching
from sandgate.models.sandbox import Expiry
from sandgate.models.snapshot import SnapshotExpiry

NAME = names.POLICY_NAME

_check_glob = matching(r"[-a-z0-9.*?!\[\]]+", most=253, what="a glob on a template's name, such as python-*")
_Count = Annotated[int, Field(ge=0, le=1_000_000)]


class Limits(Model):
    sandboxes_per_owner: NotNull[_Count] = None
    """How many Sandboxes one person may own, paused ones included."""
    running_per_owner: NotNull[_Count] = None
    """How many of those may be not paused."""
    storage: NotNull[Size] = None
    """The most that the quotas of all Drives and drafts may add up to. Every new Drive then needs one."""


class Defaults(Model):
    expiry: Expiry | None = None
    """For a new Sandbox that states none."""
    drive_quota: Size | None = None
    """For a new Drive that states none."""
    snapshot_expiry: SnapshotExpiry | None = None
    """For a new DriveSnapshot or SandboxSnapshot that states none."""


class PolicySpec(Model):
    default_access_mode: Mode = "Shared"
    """The `access.mode` of a new Sandbox that states none."""
    protected_labels: list[str] = Field(default_factory=list)
    """Label keys that need the verb `use` on the resource `labels` named `key=value`: to create a
    Sandbox with that label, to edit its `env`, `acls` or `egress`, and to enter it in Shared mode."""
    allowed_templates: NotNull[
        Annotated[list[Annotated[str, AfterValidator(_check_glob)]], Field(max_length=256)]
    ] = None
    """Globs for the templates with which a Sandbox may be created, resumed, restored or upgraded.
    Absent: all. `default` is provided only if it is allowed."""
    management: NotNull[Literal["Owner", "Anyone"]] = None
    """`Owner`: only its owner or an admin may edit, pause or delete a Sandbox. The default is `Anyone`."""
    limits: NotNull[Limits] = None
    """What may not grow past these. Nothing that is past one is paused or deleted."""
    defaults: Defaults | None = None
    """What new objects get if they state nothing."""


class Reservation(Report):
    kind: str
    """`Sandbox` or `Drive`."""
    name: str
    """The object's name."""
    uid: str
    """Its UID, or empty if it has none yet."""
    generation: int
    """The generation that the request gives it."""
    owner: str = ""
    """Whose Sandbox it is."""
    running: bool = False
    """The Sandbox is not paused."""
    storage: int = 0
    """The Drive's quota."""
    expires: int
    """When the request can no longer succeed, in seconds since 1970."""


class PolicyStatus(Status):
    reservations: list[Reservation] = Field(default_factory=list)
    """Requests that were admitted under `limits`, and may not be stored yet."""


class SandboxPolicy(Resource):
    """A namespace's defaults, limits and protected labels. It must be named `default`."""

    plural = "sandboxpolicies"
    short_name = "sgp"

    spec: PolicySpec = Field(default_factory=PolicySpec)
    """It applies to each request as it is made."""
    status: PolicyStatus = Field(default_factory=PolicyStatus)
    """What the operator last saw."""
