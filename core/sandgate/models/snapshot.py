"""DriveSnapshot and SandboxSnapshot: one state, kept for forks and restores."""

from pydantic import Field

from sandgate.models.base import Duration, Model, ObjectName, Resource, Status


class SnapshotExpiry(Model):
    delete_after: Duration | None = None
    """Delete the snapshot this long after its creation, such as `30d`."""


class SnapshotSpec(Model):
    drive: ObjectName
    """The Drive to snapshot. It may be in use. This never changes."""
    expiry: SnapshotExpiry | None = None
    """When to delete it."""


class SnapshotStatus(Status):
    taken_at: str | None = None
    """When the snapshot was taken."""
    used_bytes: int | None = None
    """The size of its content, most of which it shares with the Drive."""
    owner: str | None = None
    """The Drive's owner."""
    protected: bool = False
    """The Drive has permissions, so only its owner or an admin may copy or delete this."""


class DriveSnapshot(Resource):
    """A Drive's content at one moment. It copies no data, and outlives the Drive."""

    plural = "drivesnapshots"
    short_name = "sgds"

    spec: SnapshotSpec
    """What to snapshot."""
    status: SnapshotStatus = Field(default_factory=SnapshotStatus)
    """What the operator last saw."""


class SandboxSnapshotSpec(Model):
    sandbox: ObjectName
    """The Sandbox to snapshot, running or paused. It needs the right to enter all its workspaces."""
    expiry: SnapshotExpiry | None = None
    """When to delete it."""


class SandboxSnapshotStatus(Status):
    taken_at: str | None = None
    """The moment that it shows."""
    bytes: int | None = None
    """The size of its files, which it shares with other checkpoints."""
    template: str | None = None
    """The template that a fork gets."""
    access: str | None = None
    """The Sandbox's sharing mode at the time. Only those whom it let in may fork or restore this."""


class SandboxSnapshot(Resource):
    """A Sandbox's root file systems and paths with no Drive, at one moment. It outlives the Sandbox."""

    plural = "sandboxsnapshots"
    short_name = "sgss"

    spec: SandboxSnapshotSpec
    """What to snapshot."""
    status: SandboxSnapshotStatus = Field(default_factory=SandboxSnapshotStatus)
    """What the operator last saw."""
