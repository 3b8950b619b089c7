"""SandboxTemplate: the containers of a sandbox, and the paths where Drives may be mounted."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from sandgate.egress import trust
from sandgate.models.base import (
    Acls,
    Blankless,
    CleanPath,
    EnvVar,
    Json,
    Model,
    ObjectName,
    Resource,
    ShortName,
    Status,
    Text,
    matching,
)
from sandgate.models.egress import Egress as Egress

MAX_WORKSPACES = 8
MAX_MOUNTS = 32
MAX_IDLE = 1000

_check_image = matching(r"\S+", most=512, what="an image reference with no spaces")


def permission_bits(mode: object) -> int:
    if isinstance(mode, str) and re.fullmatch(r"0?[0-7]{3}", mode):
        return int(mode, 8)
    if type(mode) is int and 0 <= mode <= 0o777:
        return mode
    raise ValueError(f'{mode!r} is not a file mode; write three octal digits in quotes, such as "0755"')


def _check_mode(mode: object) -> object:
    permission_bits(mode)
    return mode


class SystemFile(Model):
    path: CleanPath
    """Where the file goes. Missing directories are made."""
    content: str = ""
    """The file's text."""
    mode: Annotated[int | str, BeforeValidator(_check_mode)] = "0644"
    """Permission bits: octal digits in quotes, such as "0755", or the number that they stand for."""


class System(Model):
    files: list[SystemFile] = Field(default_factory=list)
    """Written before setup runs, and owned by the workspace's user. An executable
    /etc/sandbox.d/setup runs before `command`, and /etc/sandbox.d/teardown runs on deletion."""


class Port(Model):
    container_port: Annotated[int, Field(ge=1, le=65535)]
    """The port's number."""
    name: str | None = None
    """A name that Services can refer to."""
    protocol: Literal["TCP", "UDP", "SCTP"] = "TCP"
    """`TCP`, `UDP` or `SCTP`."""


class Resources(Model):
    requests: dict[str, int | float | str] | None = None
    """What the container is guaranteed, as in a pod."""
    limits: dict[str, int | float | str] | None = None
    """The most that it may use, as in a pod."""


class Restriction(Model):
    lifetime: Literal["STARTUP", "ALWAYS"]
    """`STARTUP` ends with `sandgate restriction disable`, inside or by an admin. `ALWAYS` never does."""


_check_secret_glob = matching(
    r"((shared|owner|\*)/)?[-a-z0-9.*?!\[\]]+",
    most=300,
    what="a glob on a secret's name, after `shared/` or `owner/` if you like",
)


class Lockdown(Model):
    accessible_secrets: list[Annotated[str, AfterValidator(_check_secret_glob)]] = Field(default_factory=list)
    """Globs for the secrets that it keeps, such as `npm-*` or `owner/github`. The default is none."""
    allow_identity_token: bool = False
    """Whether it keeps the identity token."""
    egress: Blankless[Egress] = None
    """What it may connect to, besides localhost. Absent: anything. `{}`: nothing."""


class Workspace(Model):
    name: ShortName
    """The container's name, for `kubectl exec -c`."""
    image: Annotated[str, AfterValidator(_check_image)] | None = None
    """Any image, with or without a shell. The default is the chart's workspace image."""
    command: list[Text] = Field(default_factory=list)
    """Runs after setup, and again whenever it exits. The default is to stay idle."""
    env: list[EnvVar] = Field(default_factory=list)
    """Environment variables. A Sandbox's own `env` overrides them."""
    resources: Resources | None = None
    """CPU, memory and other resources."""
    run_as_user: Annotated[int, Field(ge=0, le=2**31 - 1)] | None = None
    """The user and group id. The default is the image's user."""
    read_only_root: bool = False
    """Make everything outside the declared paths read-only."""
    ports: list[Port] = Field(default_factory=list)
    """The ports that the workspace serves."""
    system: System = Field(default_factory=System)
    """What is put into the container before it starts work."""
    restriction: Blankless[Restriction] = None
    """Start with the admin-only secrets, and let only admins in."""
    lockdown: Blankless[Lockdown] = None
    """Limit the workload's secrets and network. It begins when a `STARTUP` restriction ends, and cannot
    go with an `ALWAYS` one."""

    @property
    def egress(self) -> Egress | None:
        return self.lockdown.egress if self.lockdown else None

    @property
    def has_hosts(self) -> bool:
        return self.egress is not None and self.egress.hosts is not None

    @property
    def variables(self) -> dict[str, str]:
        """Its `env`, over those by which programs trust the pod's certificate authority."""
        return (trust.VARIABLES if self.has_hosts else {}) | {each.name: each.value for each in self.env}


class VolumeMount(Model):
    name: ShortName
    """Unique in the template."""
    mount_path: CleanPath
    """Absolute and clean. It may not overlap another mount path or a reserved one."""
    read_only: bool = False
    """A Drive here is only read. With no Drive, the path is still an empty writable directory."""
    acls: Acls = None
    """Path rules for every Sandbox of this template. Edits reach running Sandboxes."""
    workspaces: Annotated[list[ShortName], Field(min_length=1)] | None = None
    """The workspaces that get this path. The default is all that have no `restriction`."""


class PullSecret(Model):
    name: ObjectName
    """A Secret in the Sandbox's namespace."""


class PodOptions(Model):
    labels: dict[str, str] | None = None
    """The pod's labels. A key with a dot or a slash needs a prefix that the chart allows."""
    annotations: dict[str, str] | None = None
    """The pod's annotations, under the same rule."""
    priority_class_name: ObjectName | None = None
    """As in a pod, but none of the `system-` classes."""
    host_users: bool | None = None
    """`false` gives the pod a user namespace, so that its root is nobody on the node. It needs Linux 6.12."""
    node_selector: dict[str, str] | None = None
    """As in a pod."""
    affinity: Json | None = None
    """As in a pod."""
    tolerations: list[Json] | None = None
    """As in a pod."""
    topology_spread_constraints: list[Json] | None = None
    """As in a pod."""
    runtime_class_name: ObjectName | None = None
    """As in a pod."""
    image_pull_secrets: list[PullSecret] | None = None
    """As in a pod."""
    termination_grace_period_seconds: Annotated[int, Field(ge=1, le=86400)] | None = None
    """How long teardown may take, or an evicted pod's commands and checkpoint. The default is 30."""


class Pool(Model):
    min_idle: Annotated[int, Field(ge=0, le=MAX_IDLE)] = 0
    """How many pods wait ready. A Sandbox takes one whatever its Drives, or starts cold if there is none."""


class TemplateSpec(Model):
    workspaces: Annotated[list[Workspace], Field(min_length=1, max_length=MAX_WORKSPACES)] = Field(
        default_factory=lambda: [Workspace(name="dev")]
    )
    """The containers of the pod. The default is one named `dev`, on the chart's workspace image."""
    volume_mounts: Annotated[list[VolumeMount], Field(max_length=MAX_MOUNTS)] = Field(default_factory=list)
    """The paths at which a Sandbox may mount Drives."""
    pod: PodOptions = Field(default_factory=PodOptions)
    """Placement and other pod settings that grant no privilege."""
    pool: Pool | None = None
    """Pods that wait for a Sandbox."""
    write_cache: bool | None = None
    """Let the kernel gather small writes on the mounts.

    They are then journalled within half a second, and not before each returns.
    """

    def workspaces_of(self, mount: VolumeMount) -> list[str]:
        """By default a restricted workspace gets no mount, because a member chooses the Drive behind it."""
        return mount.workspaces or [each.name for each in self.workspaces if each.restriction is None]

    def declared(self, mount_path: str) -> VolumeMount | None:
        return next((each for each in self.volume_mounts if each.mount_path == mount_path), None)


class TemplateStatus(Status):
    sandboxes: int = 0
    """How many Sandboxes were made from this template."""
    idle: int = 0
    """How many pods of the pool are ready to be claimed."""


class SandboxTemplate(Resource):
    """The containers of a sandbox, and the paths at which it may mount Drives."""

    plural = "sandboxtemplates"
    short_name = "sgt"

    spec: TemplateSpec = Field(default_factory=TemplateSpec)
    """A Sandbox keeps this as it was at its creation, except for `acls` and `hosts`."""
    status: TemplateStatus = Field(default_factory=TemplateStatus)
    """What the operator last saw."""

    @property
    def rules_id(self) -> str:
        """As a Sandbox's `status.templateRules` names this version."""
        return f"{self.metadata.uid}/{self.metadata.generation}"


DEFAULT_SPEC: Json = {"volumeMounts": [{"name": "workspace", "mountPath": "/workspace"}]}
