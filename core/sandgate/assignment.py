"""What the operator and a node agent say to each other about one pod.

An Assignment is the operator's whole statement of what a pod gets; an agent serves nothing without
one. A Report is the agent's whole answer. Either can be repeated at any time.
"""

import hashlib
from typing import Literal

import msgspec

from sandgate.checkpoints import Checkpoint
from sandgate.egress.credentials import Resolved
from sandgate.entry import Attempt, Sharing
from sandgate.permissions import Grant
from sandgate.rules.types import Layer
from sandgate.secrets import Egress, Lockdown, Secret

VERSION = 1

Phase = Literal["Waiting", "SettingUp", "Running", "Failed"]
# Why a pod stops. The teardown script runs only for Deleted, and a checkpoint is taken only for Replaced.
Ending = Literal["Deleted", "Replaced", "Discarded"]


class Message(msgspec.Struct, frozen=True, kw_only=True):
    pass


class DraftOf(Message, frozen=True):
    name: str
    uid: str


class BoundDrive(Message, frozen=True):
    name: str
    uid: str
    grant: Grant
    quota: int | None = None
    durability: Literal["Node", "Store"] = "Node"
    # It is left out for any other Drive, so that an earlier agent gets the same digest.
    draft_of: DraftOf | msgspec.UnsetType = msgspec.UNSET


class Mount(Message, frozen=True):
    path: str
    workspaces: tuple[str, ...]
    drive: BoundDrive | None = None
    layers: tuple[Layer, ...] = ()

    @property
    def owner(self) -> str:
        """The workspace whose user owns the mount's root."""
        return self.workspaces[0]


class File(Message, frozen=True):
    path: str
    content: str
    mode: int


class Workspace(Message, frozen=True):
    name: str
    command: tuple[str, ...] = ()
    # None unsets a variable that the pod was created with.
    env: dict[str, str | None] = {}
    files: tuple[File, ...] = ()
    restricted: bool = False
    # The template's, even after the workspace has left Restriction Mode.
    lifetime: Literal["STARTUP", "ALWAYS"] | None = None
    # None while the workspace is in Restriction Mode, which suspends Lockdown.
    lockdown: Lockdown | None = None
    # Whether output goes to the pod's log. Admission never sees `kubectl logs`, so any member can read it.
    logged: bool = True
    # Its template has `hosts`, so its proxy is made ready before they bind. Otherwise this is left out.
    proxied: bool | msgspec.UnsetType = msgspec.UNSET

    @property
    def egress(self) -> Egress | None:
        return self.lockdown.egress if self.lockdown else None


class Port(Message, frozen=True):
    number: int
    protocol: Literal["TCP", "UDP", "SCTP"]


class Claim(Message, frozen=True):
    sandbox: str
    sandbox_uid: str
    audit: Literal["Denials", "Writes", "All"]
    sharing: Sharing = Sharing(owner="", mode="Private")
    secrets_version: str = ""


class Pooled(Message, frozen=True):
    template: str
    pod_name: str


class Terms(Message, frozen=True):
    """The part of an Assignment that follows from the cluster's objects alone."""

    namespace: str
    pod_uid: str
    mounts: tuple[Mount, ...]
    workspaces: tuple[Workspace, ...]
    # None for an idle pool pod, whose terms hold only the names of its mounts and workspaces.
    claim: Claim | None = None
    pooled: Pooled | None = None
    ports: tuple[Port, ...] = ()
    grace_seconds: int = 30
    # The pod has `hostUsers: false`. It is otherwise left out, so that an earlier agent gets the same digest.
    user_namespace: bool | msgspec.UnsetType = msgspec.UNSET
    # The template has `writeCache`. It is otherwise left out, for the same reason.
    write_cache: bool | msgspec.UnsetType = msgspec.UNSET

    @property
    def required_claim(self) -> Claim:
        if self.claim is None:
            raise ValueError("the pod is idle")
        return self.claim

    def digest(self) -> str:
        return hashlib.sha256(msgspec.json.encode(self, order="deterministic")).hexdigest()


class Assignment(Message, frozen=True):
    terms: Terms
    # Rises with each one sent, so a request that was delayed cannot undo a later one.
    revision: int
    token: str = ""
    secrets: tuple[Secret, ...] = ()
    # By workspace. Only the pod's proxy gets these.
    credentials: dict[str, Resolved] = {}
    # What the pod starts from. The agent reads it only from the first Assignment that has a claim.
    checkpoint: Checkpoint | None = None
    # Attach the Drives, but start nothing and let nobody in: the claim is not recorded yet.
    tentative: bool = False
    version: int = VERSION


class WorkspaceReport(Message, frozen=True):
    phase: Phase = "Waiting"
    message: str = ""
    # It has asked to leave Restriction Mode.
    leaving: bool = False
    # Set if its container crashed and restarted: says which files it was given back.
    restart: str | None = None
    # How many containers have been started for it, and whether the last one has stopped.
    starts: int = 0
    stopped: bool = False
    # How often its `command` has exited, the last status, and whether it keeps failing.
    exits: int = 0
    exit_code: int | None = None
    crashing: bool = False
    # Why its last checkpoint cannot be taken as it stops. The agent keeps trying.
    stop_fault: str | None = None


class DriveReport(Message, frozen=True):
    used_bytes: int | None = None
    unpublished_bytes: int = 0
    fault: str | None = None


class Report(Message, frozen=True, kw_only=True):
    namespace: str
    pod_uid: str
    # Both are empty while the pod is idle.
    sandbox: str
    sandbox_uid: str
    pooled: Pooled | None = None
    revision: int
    digest: str
    tentative: bool = False
    token_expires: int = 0
    # The terms with this digest are enforced, also on what the kernel has cached.
    applied: bool = False
    # Why they are not, or why the Drives are not released yet. The agent keeps trying.
    error: str | None = None
    error_in: Literal["mounts", "network", "checkpoint", "users"] = "mounts"
    # Who has been inside, and may not be now. Private secrets are withheld while there is anyone.
    outsiders: tuple[str, ...] = ()
    # Why this pod can never be served again.
    lost: str | None = None
    # Why it should be replaced, though it is still served.
    spent: str | None = None
    # Some workspace has been told to start, so its files may differ from the checkpoint's.
    has_run: bool = False
    # The last checkpoint that was taken of this pod.
    checkpoint: Checkpoint | None = None
    # A newer checkpoint is being taken.
    saving: bool = False
    # Everything that the pod wrote is in the store, and it holds no Drive.
    released: bool = False
    # Why the pod is stopping, once the operator has said.
    ending: Ending | None = None
    workspaces: dict[str, WorkspaceReport] = {}
    drives: dict[str, DriveReport] = {}
    # How many denials this agent has seen in the pod's audit records.
    denials: int = 0
    # Of its last command, connection or write, in seconds since 1970. It changes at most once a minute.
    last_activity: int = 0
    # What its path rules will trip over, a line each. None with no rules, or until the mounts have been
    # looked at.
    advice: str | None = None


class Abilities(Message, frozen=True):
    """What an agent found when it tried its node."""

    fuse: bool
    firewall: bool
    # nftables can tell one container's sockets from another's.
    cgroup_rules: bool
    # The kernel panics when a call has waited this many seconds.
    panics_after: int | None = None
    # FUSE can resend a dead worker's requests, and map owners for `hostUsers: false`. None if not tried.
    resend: bool | None = None
    idmap: bool | None = None
    # nftables can send connections to a proxy, and tell the agent what it refused.
    redirects: bool | None = None
    packet_log: bool | None = None


class News(Message, frozen=True):
    """One line of an agent's stream. The first holds every pod; an empty one is a heartbeat."""

    reports: tuple[Report, ...] = ()
    forgotten: tuple[str, ...] = ()
    has_local_store: bool = False
    # The URL in the agent's settings, which lag behind the operator's while the DaemonSet is rolled.
    store_url: str = ""
    # Why this agent cannot use the store.
    store_fault: str | None = None
    # The node's keeper holds every mount, so they would outlive this agent.
    has_keeper: bool = False
    # How many journals it has turned into snapshots, by namespace.
    rescues: dict[str, int] = {}
    # It and its workers can read repacked packs. Nothing is repacked until every agent says so.
    reads_repacked: bool = False
    # It reads audit records correctly while they are being merged.
    reads_merged_audit: bool = False


class Entry(Message, frozen=True):
    """An attempt to enter a pod. The agent records it, and may refuse what the operator did not."""

    attempt: Attempt
    refusal: str | None = None
    # The command of an exec, for its audit record.
    args: tuple[str, ...] = ()


class EgressSettings(Message, frozen=True):
    """How proxies reach the hosts that are allowed."""

    # Empty for the agent's own.
    nameservers: tuple[str, ...] = ()
    # As PEM. They are trusted besides the system's.
    authorities: str = ""
    # The upstream proxy's URL, and whether it is given names in place of addresses.
    proxy: str = ""
    proxy_resolves: bool = False


class AgentSettings(Message, frozen=True):
    """What an agent is started with."""

    kubelet_dir: str
    state_dir: str
    cache_limit: int
    journal_limit: int
    # Empty for a directory on the node.
    store_url: str = ""
    # How long audit records are kept, and how much of the node's disk one Sandbox's may take meanwhile.
    audit_seconds: int = 30 * 86400
    audit_limit: int = 64 << 20
    # False treats the kernel as one from before 6.9, which cannot resend a dead worker's requests.
    resend_requests: bool = True
    # No sandbox may reach these, unless its `egress` names exactly one.
    blocked_addresses: tuple[str, ...] = ()
    egress: EgressSettings = EgressSettings()


def mount_volume(index: int) -> str:
    return f"mount-{index}"


def run_volume(index: int) -> str:
    return f"run-{index}"


def launcher_volume(index: int) -> str:
    return f"launcher-{index}"
