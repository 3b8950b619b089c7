"""Drive: a file system in object storage, and who may mount it."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from sandgate import paths
from sandgate.models.base import Duration, Model, ObjectName, Report, Resource, Size, Status, Token, UserName

MOST_PERMISSIONS = 32

# Nullable so that `team:` reaches admission and is refused. Pruned, it would widen the rule.
_LabelValue = Annotated[str, Field(json_schema_extra={"nullable": True})]


def _check_scope(path: str) -> str:
    return path and paths.require_clean(path)


class Permission(Model):
    labels: Annotated[dict[str, _LabelValue], Field(min_length=1)]
    """All of these must be in the Sandbox's identity."""
    mode: Literal["read", "read-write", ""] | None = None
    """`read` or `read-write`. Absent or empty means `read-write`."""
    path: Annotated[str, AfterValidator(_check_scope)] | None = None
    """The folder that becomes the root of the mount. Absent or empty means `/`."""


class Source(Model):
    snapshot: ObjectName | None = None
    """Fork this DriveSnapshot."""
    drive: ObjectName | None = None
    """Fork this Drive as it is now. It may be in use."""
    deleted: ObjectName | None = None
    """Bring this Drive back from the trash, under its old name or a new one."""
    deletion: Annotated[int, Field(ge=1)] | None = None
    """With `deleted`, if that name was deleted more than once: 1 is the latest, 2 the one before."""


class Restore(Model):
    snapshot: ObjectName
    """A DriveSnapshot of this Drive."""
    token: Token
    """Any text. The Drive is rolled back once each time that this changes."""


class DriveSpec(Model):
    access_mode: Literal["RWO", "ROX", "RWX"] = "RWO"
    """`RWO`: one writer and any readers. `ROX`: readers only. `RWX`: never mounted."""
    quota: Size | None = None
    """The most that the Drive may hold, such as `20Gi`. Writing more gives EDQUOT."""
    durability: Literal["Node", "Store"] = "Node"
    """What `fsync` waits for: the node's disk, or the store."""
    failover_after: Duration = "5m"
    """How long the writer's node may be gone before the Drive goes to another."""
    source: Source | None = None
    """What the Drive starts as: exactly one of `snapshot`, `drive` and `deleted`. It inherits that
    source's owner and permissions, unless it states its own. This never changes."""
    restore: Restore | None = None
    """Roll back to a snapshot once there is no writer. The present state is snapshotted first."""
    permissions: Annotated[list[Permission], Field(max_length=MOST_PERMISSIONS)] | None = None
    """The first rule that matches a Sandbox decides. With no rules, any Sandbox in the namespace
    may mount. At most 3, unless the chart raises the limit."""
    owner: UserName | None = None
    """Who, besides admins, may change the permissions of the Drive or delete it once it has some.
    It is whoever created the Drive; naming someone else needs the verb `delegate`."""


class Writer(Report):
    sandbox: str
    """The Sandbox's name."""
    uid: str
    """The Sandbox's UID."""
    node: str | None = None
    """The node that it runs on."""
    pod_uid: str | None = None
    """The UID of its pod."""


class Verification(Report):
    token: str
    """The value of the annotation that asked for the check."""
    files: int
    """How many files were read."""
    bytes: int
    """How much was read."""
    faults: list[str]
    """The damage that was found, or its beginning."""


class DraftStatus(Report):
    source: str
    """The Drive that this is a draft of."""
    sandbox: str
    """The only Sandbox that mounts it."""
    path: str
    """The folder that it shows."""
    deletes_at: str | None = None
    """When it goes if it has not been merged, once that Sandbox has gone."""


class DriveStatus(Status):
    writer: Writer | None = None
    """The one Sandbox that may write."""
    readers: int = 0
    """How many Sandboxes have it mounted for reading."""
    waiters: int = 0
    """How many Sandboxes wait to write."""
    used_bytes: int = 0
    """The size of the content, as its writer last reported it."""
    unpublished_bytes: int = 0
    """What has been written but is not yet in the store."""
    last_node: str | None = None
    """The node that mounted it last. Its cache has the data, so the next Sandbox prefers it."""
    store: str | None = None
    """Where the data is."""
    restored: str | None = None
    """The token of the last restore."""
    before_restore: str | None = None
    """The DriveSnapshot of the state that it replaced."""
    draft: DraftStatus | None = None
    """It is there if the Drive is a Sandbox's draft."""
    verification: Verification | None = None
    """The last check of all the data, asked for by the annotation sandgate.dev/verify."""


class Drive(Resource):
    """A POSIX file system kept in object storage, with rules for which Sandboxes may mount it."""

    plural = "drives"
    short_name = "sgd"

    spec: DriveSpec = Field(default_factory=DriveSpec)
    """Edits to `permissions` and `accessMode` apply to new mounts."""
    status: DriveStatus = Field(default_factory=DriveStatus)
    """What the operator last saw."""
