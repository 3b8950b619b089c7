"""What the next agent needs to go on serving a pod. It has the pod's secrets, so it lives in a memfd.

An agent reads the memory of every earlier release: add fields with defaults, and remove none.
"""

import contextlib

import msgspec

from sandgate import assignment, checkpoints, entry
from sandgate_agent.node.containers import containers
from sandgate_agent.node.host import tokens
from sandgate_agent.protocol import messages
from sandgate_agent.system import memfd_log

VERSION = 1


class Workspace(msgspec.Struct, kw_only=True):
    container: containers.Container | None = None
    # The container, once it has its checkpoint's files. Only then is it worth a checkpoint itself.
    prepared: containers.Container | None = None
    report: assignment.WorkspaceReport = assignment.WorkspaceReport()
    has_run: bool = False
    is_set_up: bool = False
    changed_image: bool = False
    restart: str | None = None
    leaving: bool = False
    may_leave: bool = False
    restricted: bool = False
    # Whether its output reaches the container's log. None while that is being changed.
    logged: bool | None = False
    launcher: str | None = None
    # The launcher's unanswered request. An idle one repeats it only now and then.
    pending: tuple[str, str] | None = None


class Door(msgspec.Struct, kw_only=True):
    sharing: entry.Sharing = entry.Sharing(owner="", mode="Private")
    visitors: frozenset[entry.Person] = frozenset()
    sent_out: frozenset[entry.Person] = frozenset()


class Saver(msgspec.Struct, kw_only=True):
    # What a container that starts now is given.
    last: checkpoints.Checkpoint | None = None
    # The latest that have begun to be applied. Nobody has come in under later ones.
    terms: assignment.Terms | None = None
    paths_restored: bool = False


class Mounts(msgspec.Struct, kw_only=True):
    in_force: messages.Configure | None = None


class Pod(msgspec.Struct, kw_only=True):
    given: assignment.Assignment
    store_url: str
    identity: tokens.Verified | None = None
    workspaces: dict[str, Workspace] = {}
    door: Door = msgspec.field(default_factory=Door)
    saver: Saver = msgspec.field(default_factory=Saver)
    mounts: Mounts = msgspec.field(default_factory=Mounts)
    ending: assignment.Ending | None = None
    spent: str | None = None
    lost: str | None = None
    unwanted: bool = False
    version: int = VERSION


class _Versioned(msgspec.Struct):
    version: int


def recall(descriptor: int) -> Pod:
    """Raises ValueError if this agent cannot."""
    with contextlib.closing(memfd_log.MemfdLog(descriptor)) as kept:
        (record,) = kept.entries()
    try:
        if (version := msgspec.msgpack.decode(record, type=_Versioned).version) != VERSION:
            raise ValueError(f"it has version {version}")
        return msgspec.msgpack.decode(record, type=Pod)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from error


class Memory:
    def __init__(self, descriptor: int) -> None:
        self._ledger = memfd_log.MemfdLog(descriptor)
        self._written = 0

    def write(self, pod: Pod) -> None:
        record = msgspec.msgpack.encode(pod)
        if hash(record) != self._written:
            self._ledger.rewrite([record])
            self._written = hash(record)

    def close(self) -> None:
        self._ledger.close()
