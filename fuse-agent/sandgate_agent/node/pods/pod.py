"""One assigned pod, as the operator, the kubelet and the file API see it."""

import pathlib
import time

import msgspec

from sandgate import assignment, checkpoints
from sandgate_agent.node.containers import containers, firewall, user_namespace
from sandgate_agent.node.host import tokens
from sandgate_agent.node.host.context import NodeContext
from sandgate_agent.node.pods import pod_state, worker_config
from sandgate_agent.node.pods.checkpointer import RestoreFailed
from sandgate_agent.node.pods.lifecycle import Descriptors, Lifecycle
from sandgate_agent.node.pods.mounts import WritableMount
from sandgate_agent.protocol import messages

# A pod that has failed for this long no longer keeps the file API off its Drives, which may need mending.
_ATTACH_SECONDS = 10


class NotServed(Exception):
    """A volume will not be mounted. The message says why."""


class Pod:
    """Takes requests about a pod, and reports on it.

    A request changes the wanted state and wakes the pod's `Lifecycle`, which does the work.
    """

    def __init__(
        self, node: NodeContext, state: pod_state.PodState, inherited: Descriptors | None = None
    ) -> None:
        self.uid = state.assigned.terms.pod_uid
        self.lifecycle = Lifecycle(node, state, inherited)
        self.entry_gate, self.commands = self.lifecycle.entry_gate, self.lifecycle.commands
        self._state, self._paths, self._mounts = state, node.layout.pod(self.uid), self.lifecycle.mounts
        self.unchanging_rules = self._mounts.unchanging_rules

    @property
    def assigned(self) -> assignment.Assignment:
        """The latest Assignment."""
        return self._state.assigned

    @property
    def worker_status(self) -> messages.Status | None:
        """The latest status of its worker, if one is running."""
        return worker.status if (worker := self._mounts.worker) else None

    def started_container(self, workspace: str) -> containers.Container | None:
        """The workspace's container, once it has its files and its network rules."""
        state = self._state.workspaces.get(workspace)
        return state.prepared_container if state else None

    def writable_mount(self, namespace: str, drive: str) -> WritableMount | None:
        return (
            None
            if self._state.is_over
            else self._mounts.writable_mount(namespace, drive, self.lifecycle.audit)
        )

    @property
    def unfinished_undo(self) -> pod_state.UnfinishedUndo | None:
        return self._state.unfinished_undo

    def set_unfinished_undo(self, undo: pod_state.UnfinishedUndo | None) -> None:
        if undo != self._state.unfinished_undo:
            self._state.unfinished_undo = undo
            self.lifecycle.save_and_report()

    def is_attaching(self, namespace: str, drive: str) -> bool:
        """Whether it is about to become this Drive's writer."""
        terms, since = self.assigned.terms, self.lifecycle.failing_since
        if self._state.is_over or terms.claim is None or terms.namespace != namespace:
            return False
        if self.writable_mount(namespace, drive) or (since and time.monotonic() - since > _ATTACH_SECONDS):
            return False
        running = {name for name, each in self._state.workspaces.items() if each.container}
        return any(
            mount.drive
            and mount.drive.name == drive
            and mount.drive.grant.writable
            and mount.owner in running
            for mount in terms.mounts
        )

    def accept(self, assigned: assignment.Assignment, identity: tokens.Verified | None) -> None:
        """Take a new Assignment. Only an idle pod's comes without an identity."""
        state = self._state
        is_first_claim = identity is not None and state.identity is None and not state.lost
        state.assigned, state.identity = assigned, identity
        if assigned.terms.claim is not None:
            self.entry_gate.expect(assigned.terms)
        if is_first_claim and assigned.checkpoint:
            state.checkpointer.last = assigned.checkpoint
            state.entry_gate.visitors |= set(assigned.checkpoint.visitors)
        self.lifecycle.wake_and_report()

    def confirm(self) -> None:
        """Make a tentative Assignment firm."""
        self._state.assigned = msgspec.structs.replace(self.assigned, tentative=False)
        self.lifecycle.wake()

    def set_ending(self, ending: assignment.Ending) -> None:
        """Say why the pod is stopping, which its launchers will ask."""
        self._state.ending = ending
        self.lifecycle.save_and_report()
        self.lifecycle.announce_ending()

    def release(self) -> None:
        """Ask for its Drives to be given up, and its directory removed."""
        if not self._state.release_requested:
            self._state.release_requested = True
            self.lifecycle.wake_and_report()

    async def finish_if_stopped(self) -> None:
        """If its containers have ended, give up its Drives. Return once all it wrote is in the store."""
        state = self._state
        started = [each.container for each in state.workspaces.values() if each.container]
        if not state.is_over:
            if self.assigned.terms.claim is None or not started or any(map(containers.is_alive, started)):
                return
            state.unmounted, state.spent = True, state.spent or "had its volumes unmounted"
            self.lifecycle.wake_and_report()
        await self.lifecycle.until_released()

    async def flush(self, drive: str) -> None:
        """Returns once all that the pod has written to this Drive is in the store."""
        if not self._state.is_over:
            await self._mounts.publish(
                each.directory
                for each in worker_config.data_volumes(self._mounts.in_force)
                if each.drive and each.drive.state_dir == str(self._paths.journals / drive)
            )
        elif not self.lifecycle.released:
            raise OSError("the last writes of a pod that has stopped are still being published")

    async def hold_if_idle(self, seconds: float) -> float:
        """How long it has been idle. If that is this long, nobody enters while the operator pauses it."""
        if (idle := await self.lifecycle.activity.idle_seconds()) >= seconds:
            self.entry_gate.hold()
        return idle

    async def checkpoint(self) -> checkpoints.Checkpoint | None:
        return await self.lifecycle.checkpoint()

    async def source_of(self, volume: str) -> pathlib.Path:
        """The directory to bind-mount for this CSI volume. It waits until the directory exists."""
        await self.lifecycle.applier.mountable.wait()
        if self._state.is_over:
            raise NotServed(
                f"this pod {self._state.lost or 'has been released'}, and will not be served again"
            )
        for index, workspace in enumerate(self.assigned.terms.workspaces):
            if volume == assignment.launcher_volume(index):
                return self._paths.launcher(workspace.name)
        in_force = self._mounts.in_force
        if in_force is None or volume not in (each.directory for each in in_force.volumes):
            raise NotServed(f"this pod's Assignment has no volume {volume!r}")
        return self._paths.mount / volume

    def report(self) -> assignment.Report:
        state, terms, lifecycle = self._state, self.assigned.terms, self.lifecycle
        supervisor = self._mounts.supervisor
        error = OSError(supervisor.fault) if supervisor and supervisor.fault else lifecycle.error
        waiting = {each.name: assignment.WorkspaceReport() for each in terms.workspaces}
        return assignment.Report(
            namespace=terms.namespace,
            pod_uid=self.uid,
            sandbox=terms.claim.sandbox if terms.claim else "",
            sandbox_uid=terms.claim.sandbox_uid if terms.claim else "",
            pooled=terms.pooled,
            revision=self.assigned.revision,
            tentative=self.assigned.tentative,
            digest=terms.digest(),
            token_expires=state.identity.expires if state.identity else 0,
            applied=lifecycle.applier.applied == terms and not state.lost,
            error=None if error is None else str(error),
            error_in="network"
            if isinstance(error, firewall.Unenforceable)
            else "users"
            if isinstance(error, user_namespace.Unsupported)
            else "checkpoint"
            if isinstance(error, RestoreFailed | containers.NoOverlay)
            else "mounts",
            outsiders=tuple(sorted({person.name for person in self.entry_gate.outsiders})),
            lost=state.lost,
            spent=state.spent,
            has_run=any(each.has_run for each in state.workspaces.values()),
            checkpoint=lifecycle.checkpointer.taken,
            saving=lifecycle.checkpointer.busy,
            released=lifecycle.released,
            ending=state.ending,
            last_activity=state.last_activity,
            advice=self._mounts.advice(terms),
            workspaces=waiting | {name: each.report for name, each in state.workspaces.items()},
            drives=self._mounts.drive_reports(terms),
        )
