"""DriveSnapshot: one state of a Drive, kept for forks and restores."""

from pydantic import Field

from sandgate.models.base import Model, ObjectName, Resource, Status


class SnapshotSpec(Model):
    drive: ObjectName
    """The Drive to snapshot. It may be in use. This never changes."""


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
