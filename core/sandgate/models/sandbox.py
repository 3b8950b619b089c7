"""Sandbox: a claim on a template, with the Drives to mount."""

from typing import Annotated, Literal

from pydantic import Field

from sandgate import names
from sandgate.entry import Mode
from sandgate.models.base import (
    Acls,
    Blankless,
    CleanPath,
    Duration,
    EnvVar,
    Model,
    ObjectName,
    Report,
    Resource,
    Status,
    Token,
    UserName,
)
from sandgate.models.egress import Narrowing
from sandgate.models.template import MAX_MOUNTS


class Sharing(Model):
    mode: Mode | None = None
    """`Shared`: every member. `Collaborated`: the owner, `users` and `groups`. `Private`: the owner
    alone. The default is the namespace's policy's, or else `Shared`."""
    users: Annotated[list[UserName], Field(max_length=256)] = Field(default_factory=list)
    """Who may enter besides the owner, in `Collaborated` mode."""
    groups: Annotated[list[UserName], Field(max_length=256)] = Field(default_factory=list)
    """The groups whose members may too."""
    secrets: Annotated[list[ObjectName], Field(max_length=256)] = Field(default_factory=list)
    """Which of the owner's private secrets it has in `Collaborated` mode."""


class Mount(Model):
    drive: ObjectName | None = None
    """The Drive to mount. Leave it out to put rules on a path that has no Drive."""
    mount_point: CleanPath
    """One of the template's mount paths."""
    draft: bool | None = None
    """Write to a fork of the Drive, to be reviewed and merged. It needs only a `read` grant, and waits for no
    writer. This never changes."""
    acls: Acls = None
    """Path rules. Absent: the whole mount is `rw`. An empty list denies it all. Edits are live."""


class Source(Model):
    snapshot: ObjectName | None = None
    """Fork this SandboxSnapshot."""
    sandbox: ObjectName | None = None
    """Fork this Sandbox as it is now, running or paused."""


class Restore(Model):
    snapshot: ObjectName
    """A SandboxSnapshot of this Sandbox."""
    token: Token
    """Any text. The Sandbox is rolled back once each time that this changes."""


class Upgrade(Model):
    token: Token
    """Any text. The Sandbox is upgraded once each time that this changes."""


class Expiry(Model):
    pause_when_idle: Duration | None = None
    """Pause after this long with no command, connection or write, such as `30m`. Its next use wakes it."""
    pause_after: Duration | None = None
    """Set `paused` this long after each start or resume, such as `8h`."""
    delete_after: Duration | None = None
    """Delete the Sandbox this long after its creation, such as `7d`. Its Drives stay."""


class SandboxSpec(Model):
    template: ObjectName = names.DEFAULT_TEMPLATE
    """The SandboxTemplate to start from. It never changes. A fork gets its source's."""
    mounts: Annotated[list[Mount], Field(max_length=MAX_MOUNTS)] = Field(default_factory=list)
    """The Drives to mount. Only their `acls` can change later."""
    env: list[EnvVar] = Field(default_factory=list)
    """Environment variables for every workspace. An edit reaches `command` when it next starts."""
    egress: Blankless[Narrowing] = None
    """Allow less of the network than the template does. A fork that states none keeps its source's."""
    audit: Literal["Denials", "Writes", "All"] = "Writes"
    """What is recorded: denials, changes too, or reads as well."""
    access: Sharing | None = None
    """Which people may enter. Only the owner changes it, and a change is live."""
    owner: UserName | None = None
    """Whoever created the Sandbox. It never changes; naming someone else needs the verb `delegate`."""
    paused: bool = False
    """Checkpoint, release the Drives and delete the pod. Files come back on resuming; processes do not."""
    source: Source | None = None
    """What the root file systems and the paths with no Drive start as: exactly one of `snapshot` and
    `sandbox`. It needs the right to enter that source, and never changes."""
    restore: Restore | None = None
    """Roll the root file systems and the paths with no Drive back, in a new pod. Drives stay as they are."""
    upgrade: Upgrade | None = None
    """Take a snapshot, and move to the template as it is now. Home directories and declared paths stay."""
    expiry: Expiry | None = None
    """When to pause or delete the Sandbox."""

    @property
    def may_inherit_template(self) -> bool:
        """The API server fills `default` in, so that is what a fork which states none has."""
        return self.source is not None and self.template == names.DEFAULT_TEMPLATE

    @property
    def kept_hosts(self) -> list[str] | None:
        return self.egress.hosts if self.egress else None

    def mount_at(self, path: str) -> Mount | None:
        return next((each for each in self.mounts if each.mount_point == path), None)


class Identity(Report):
    labels: dict[str, str]
    """The Sandbox's labels at its creation, and those that Sandgate adds."""


class MountStatus(Report):
    mount_point: str
    """Where the Drive is mounted."""
    drive: str
    """The Drive's name."""
    mode: Literal["read", "read-write"]
    """What the mount may do."""
    path: str
    """The Drive's folder that is the root of the mount."""
    draft: str | None = None
    """The Drive that gets the writes, if the mount has `draft: true`."""
    out_of_date: bool = False
    """A new pod would get a different grant, or none."""


class WorkspaceStatus(Report):
    name: str
    """The workspace's name."""
    phase: str
    """`Waiting`, `SettingUp`, `Running`, `Crashing`, `Stopped` or `Failed`."""
    restricted: bool = False
    """It is in Restriction Mode: it has the admin-only secrets, and only admins may enter."""
    last_restart: str | None = None
    """What its container came back with, if it has stopped in this pod."""
    restarts: int = 0
    """How often its container has been started again in this pod."""
    command_exits: int = 0
    """How often its `command` has exited in this pod."""
    last_exit_code: int | None = None
    """What its `command` last exited with."""


class CheckpointStatus(Report):
    taken_at: str
    """When it was taken."""
    bytes: int
    """The size of its files."""
    uploaded_bytes: int
    """How much had to be sent to the store for it."""


class UpgradeStatus(Report):
    token: str
    """The token that asked for it."""
    state: str
    """`Starting` until its setup has run, and then `Done` or `RolledBack`."""
    snapshot: str | None = None
    """The SandboxSnapshot from just before."""
    message: str | None = None
    """What went wrong."""


class SandboxStatus(Status):
    pod_name: str | None = None
    """The pod to enter with `kubectl exec`."""
    node_name: str | None = None
    """The node that the pod runs on."""
    identity: Identity | None = None
    """What Drive permissions are matched against."""
    mounts: list[MountStatus] = Field(default_factory=list)
    """The grant of each mounted Drive."""
    workspaces: list[WorkspaceStatus] = Field(default_factory=list)
    """How far each workspace has come."""
    template_rules: str | None = None
    """The template whose `acls` and `hosts` are in force, as UID/generation."""
    secrets_withheld: str | None = None
    """Why the owner's private secrets wait for `sandgate access confirm`."""
    last_replacement: str | None = None
    """Why the previous pod was replaced, and what of its files came back."""
    changes_lost: bool = False
    """The previous pod had no last checkpoint, or lost its write cache: see `lastReplacement`."""
    warm: bool = False
    """The pod came from the template's pool."""
    checkpoint: CheckpointStatus | None = None
    """What a new pod or container would start from."""
    restored: str | None = None
    """The token of the last restore."""
    upgrade: UpgradeStatus | None = None
    """The last upgrade."""
    last_activity: str | None = None
    """When it last had a command, a connection or a write, to within a minute."""
    pauses_at: str | None = None
    """When `expiry.pauseAfter` is up."""
    deletes_at: str | None = None
    """When `expiry.deleteAfter` is up."""


class Sandbox(Resource):
    """A running copy of a SandboxTemplate, with Drives mounted under permissions and path rules."""

    plural = "sandboxes"
    short_name = "sgs"

    spec: SandboxSpec = Field(default_factory=SandboxSpec)
    """What the Sandbox claims."""
    status: SandboxStatus = Field(default_factory=SandboxStatus)
    """What the operator last saw."""
