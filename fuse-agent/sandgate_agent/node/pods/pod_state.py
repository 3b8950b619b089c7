"""What the next agent needs to go on serving a pod. It includes secrets, so it is saved in a memfd.

An agent must read the state that any earlier release saved. So give new fields defaults, remove none, and
keep a field's stored name with `name=` when you rename it.
"""

import contextlib

import msgspec

from sandgate import assignment, changes, checkpoints, entry
from sandgate_agent.node.commands import workspace_log
from sandgate_agent.node.containers.containers import Container
from sandgate_agent.node.egress.pod_egress import EgressState
from sandgate_agent.node.host import tokens
from sandgate_agent.node.pods.command_exits import Exits
from sandgate_agent.protocol import messages
from sandgate_agent.system import memfd_log

VERSION = 1


class WorkspaceState(msgspec.Struct, kw_only=True):
    """The saved part of a `Workspace`."""

    container: Container | None = None
    # The container, once its checkpoint has been restored into it. Only then may it be checkpointed itself.
    prepared_container: Container | None = msgspec.field(default=None, name="prepared")
    report: assignment.WorkspaceReport = assignment.WorkspaceReport()
    has_run: bool = False
    is_set_up: bool = False
    changed_image: bool = False
    restart: str | None = None
    exits: Exits = Exits()
    # Its last container was checkpointed after everything in it had ended.
    saved_at_stop: bool = False
    # Whether it has asked to leave Restriction Mode, and whether its template lets it.
    leaving: bool = False
    may_leave: bool = False
    restricted: bool = False
    # Whether its output reaches the container's log. None while that is being changed.
    logged: bool | None = False
    # Who may read each part of the output that the agent keeps.
    log_parts: list[workspace_log.Part] = []
    launcher_id: str | None = msgspec.field(default=None, name="launcher")
    # The id and word of an unanswered request. It is saved because an idle launcher seldom repeats it.
    pending_request: tuple[str, str] | None = msgspec.field(default=None, name="pending")


class EntryState(msgspec.Struct, kw_only=True):
    """The saved part of an `EntryGate`."""

    sharing: entry.Sharing = entry.Sharing(owner="", mode="Private")
    visitors: frozenset[entry.Person] = frozenset()
    # The visitors who lost their access, and whose connections have been ended since.
    disconnected: frozenset[entry.Person] = msgspec.field(default=frozenset(), name="sent_out")
    # Those who have forwarded a port. None in the state of a release that did not record it.
    forwarders: frozenset[entry.Person] | None = None
    # One of them was shut out, so nobody may forward a port to this pod again.
    forwarding_closed: bool = False


class CheckpointState(msgspec.Struct, kw_only=True):
    """The saved part of a `Checkpointer`."""

    # The checkpoint that a container would be restored from if it started now.
    last: checkpoints.Checkpoint | None = None
    # The latest terms that the agent has begun to apply. Nobody has entered under later ones.
    terms: assignment.Terms | None = None
    paths_restored: bool = False


class MountsState(msgspec.Struct, kw_only=True):
    """The saved part of `Mounts`."""

    in_force: messages.Configure | None = None


class UnfinishedUndo(msgspec.Struct, frozen=True):
    """An undo that has changed some Drives, or may have, and has yet to change these."""

    attempt: entry.Attempt
    request: changes.UndoRequest
    drives: tuple[str, ...]


class PodState(msgspec.Struct, kw_only=True):
    """All that is saved of one pod."""

    assigned: assignment.Assignment = msgspec.field(name="given")
    store_url: str
    identity: tokens.Verified | None = None
    workspaces: dict[str, WorkspaceState] = {}
    entry_gate: EntryState = msgspec.field(default_factory=EntryState, name="door")
    checkpointer: CheckpointState = msgspec.field(default_factory=CheckpointState, name="saver")
    mounts: MountsState = msgspec.field(default_factory=MountsState)
    egress: EgressState = msgspec.field(default_factory=EgressState)
    ending: assignment.Ending | None = None
    # Why the pod should be replaced, though it is still served.
    spent: str | None = None
    # Why the pod can never be served again.
    lost: str | None = None
    # Only its worker is lost, so its files can still be checkpointed.
    can_be_saved: bool = False
    # Its containers have ended for good, and the kubelet is unmounting its volumes.
    unmounted: bool = False
    release_requested: bool = msgspec.field(default=False, name="unwanted")
    unfinished_undo: UnfinishedUndo | None = None
    # As last reported, in seconds since 1970.
    last_activity: int = 0
    version: int = VERSION

    @property
    def is_over(self) -> bool:
        """Whether the pod is no longer to be served."""
        return bool(self.lost or self.unmounted or self.release_requested)


class _Versioned(msgspec.Struct):
    """The one field that every version of the state has."""

    version: int


def load(memfd: int) -> PodState:
    """Raises ValueError if this agent cannot read the state."""
    with contextlib.closing(memfd_log.MemfdLog(memfd)) as log:
        (encoded,) = log.entries()
    try:
        if (version := msgspec.msgpack.decode(encoded, type=_Versioned).version) != VERSION:
            raise ValueError(f"it has version {version}")
        return msgspec.msgpack.decode(encoded, type=PodState)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from error


class StateFile:
    """Saves a pod's state in a memfd. Before `open` and after `close`, saving does nothing."""

    def __init__(self, state: PodState) -> None:
        self._state = state
        self._log: memfd_log.MemfdLog | None = None
        self._saved_hash = 0

    def open(self, memfd: int) -> None:
        self._log, self._saved_hash = memfd_log.MemfdLog(memfd), 0

    def save(self) -> None:
        if self._log is None:
            return
        encoded = msgspec.msgpack.encode(self._state)
        if hash(encoded) != self._saved_hash:
            self._log.rewrite([encoded])
            self._saved_hash = hash(encoded)

    def close(self) -> None:
        if self._log is not None:
            self._log.close()
            self._log = None
