"""The order in which a pod's terms are put in force."""

import asyncio
import functools
from collections.abc import Callable, Mapping

import msgspec

from sandgate import assignment, checkpoints
from sandgate_agent.node.commands.table import CommandTable
from sandgate_agent.node.containers import containers, exec_sessions, firewall, out_of_memory, user_namespace
from sandgate_agent.node.egress.pod_egress import PodEgress
from sandgate_agent.node.host.context import NodeContext
from sandgate_agent.node.pods import pod_state, worker_config
from sandgate_agent.node.pods.checkpointer import Checkpointer
from sandgate_agent.node.pods.entry_gate import EntryGate
from sandgate_agent.node.pods.mounts import Mounts
from sandgate_agent.node.pods.workspace import Workspace
from sandgate_agent.system import disk


class Applier:
    """Brings a pod's mounts, secrets, network rules, logs and workspaces in line with its terms."""

    def __init__(
        self,
        node: NodeContext,
        state: pod_state.PodState,
        *,
        entry_gate: EntryGate,
        mounts: Mounts,
        checkpointer: Checkpointer,
        commands: CommandTable,
        egress: PodEgress,
        workspaces: Mapping[str, Workspace],
        processes: Callable[[], list[int]],
        save_state: Callable[[], None],
    ) -> None:
        # The terms that are fully in force, if any are.
        self.applied: assignment.Terms | None = None
        # Set once the kubelet need not wait any longer for the volumes.
        self.mountable = asyncio.Event()
        uid = state.assigned.terms.pod_uid
        self._node, self._state, self._paths = node, state, node.layout.pod(uid)
        self._entry_gate, self._mounts = entry_gate, mounts
        self._checkpointer, self._commands, self._workspaces = checkpointer, commands, workspaces
        self._egress = egress
        self._processes, self._save_state = processes, save_state
        self._writing_assignment: asyncio.Task[None] | None = None
        self._ungrouped: dict[str, containers.Container] = {}

    def write_assignment(self, assigned: assignment.Assignment) -> None:
        """Save enough on disk to say whose journals these are after a reboot.

        The token, the secrets and the credentials are left out.
        """
        redacted = msgspec.structs.replace(assigned, token="", secrets=(), credentials={})
        disk.replace_file(str(self._paths.assignment), msgspec.json.encode(redacted))

    async def until_assignment_written(self) -> None:
        try:
            if self._writing_assignment is not None:
                await self._writing_assignment
        except OSError:
            self._writing_assignment = None
            raise

    async def apply(self, *, is_retry: bool) -> None:
        """Put the latest terms in force.

        Steps that take access away come before the secrets change, and steps that grant access come after.
        """
        state, assigned, terms = self._state, self._state.assigned, self._state.assigned.terms
        outsiders = self._entry_gate.outsiders
        if terms.claim is not None:
            # Write it in the background, since attaching the Drives does not depend on it.
            self._writing_assignment = self._writing_assignment or asyncio.create_task(
                asyncio.to_thread(self.write_assignment, assigned)
            )
            await self._checkpointer.restore_paths(terms)
            state.checkpointer.terms = terms
        running = {name: each.container for name, each in state.workspaces.items() if each.container}
        if terms.user_namespace:
            await user_namespace.require(self._node.layout, running.values())
        if running != self._ungrouped:
            await asyncio.to_thread(out_of_memory.ungroup_pods, [terms.pod_uid])
            self._ungrouped = running
        labels = state.identity.labels if state.identity else {}
        wanted = worker_config.build(
            assigned, running, self._node, labels=labels, withhold_private=bool(outsiders)
        )
        if self.applied != terms:
            # Only new terms reset this. If just the token was renewed, they are still in force.
            self.applied = None
        await self._route_logs([each for each in terms.workspaces if not each.logged])
        if terms.claim is not None:
            await self._commands.narrow(terms)
            self._save_state()
        if self._entry_gate.forwarding_closed:
            await self._close_forwards(assigned, running)
        if self._entry_gate.must_end_connections(outsiders):
            # Visitors can come with a checkpoint, before there is anything to be connected to.
            if any(each.has_run for each in state.workspaces.values()):
                async with self._mounts.stopped():
                    launchers = [each.pid for each in running.values()]
                    await asyncio.to_thread(
                        exec_sessions.end_connections, self._processes, launchers=launchers
                    )
            self._entry_gate.connections_ended(outsiders)
        try:
            if is_retry or wanted != self._mounts.in_force:
                await self._mounts.configure(wanted)
        finally:
            self.mountable.set()
        await self.until_assignment_written()
        await self._limit_network(assigned, running)
        await self._route_logs([each for each in terms.workspaces if each.logged])
        if terms.claim is None:
            for name, container in running.items():
                self._commands.prepare_idle(name, container)
            if not all(self._commands.is_supported(each.name) for each in terms.workspaces):
                state.spent = "was started by a release that had no commands"
            self.applied = terms if len(running) == len(terms.workspaces) else None
        elif (
            not state.assigned.tentative and running and all(mount.owner in running for mount in terms.mounts)
        ):
            self._commands.widen(terms)
            for workspace in terms.workspaces:
                if state.workspaces[workspace.name].container == running.get(workspace.name):
                    await self._start(terms, workspace)
            self.applied = terms
            if state.assigned.terms == terms:
                self._entry_gate.open(terms)

    async def _limit_network(
        self, assigned: assignment.Assignment, running: Mapping[str, containers.Container]
    ) -> None:
        terms = assigned.terms
        audit = worker_config.audit_spec(terms, self._node.layout) if terms.claim else None
        await self._egress.apply(assigned, running, audit, close_forwards=self._entry_gate.forwarding_closed)

    async def _close_forwards(
        self, assigned: assignment.Assignment, running: Mapping[str, containers.Container]
    ) -> None:
        try:
            await self._limit_network(assigned, running)
        except firewall.Unenforceable:
            self._state.spent = "had a port-forward of someone who was shut out, which this node cannot close"
            raise

    async def _start(self, terms: assignment.Terms, wanted: assignment.Workspace) -> None:
        """Start a workspace whose container is waiting, or ask for a new pod if this one cannot go on."""
        workspace, last = self._workspaces[wanted.name], self._state.checkpointer.last
        workspace.configure(wanted, grace_seconds=terms.grace_seconds)
        if not workspace.is_waiting:
            return
        restricted = {each.name: each.restricted for each in terms.workspaces}
        if workspace.state.changed_image:
            self._state.spent = f"had workspace {wanted.name} restart on another image"
        elif (
            workspace.state.has_run
            and last
            and checkpoints.is_outgrown(last, terms.required_claim.sharing, restricted)
        ):
            self._state.spent = f"lost the container of workspace {wanted.name}"
        else:
            mount_sources = {
                mount.path: self._paths.mount / assignment.mount_volume(index)
                for index, mount in enumerate(terms.mounts)
                if wanted.name in mount.workspaces
            }
            restore = functools.partial(self._checkpointer.restore_root, terms, wanted.name)
            await workspace.start(wanted, restore=restore, volumes=mount_sources)

    async def _route_logs(self, workspaces: list[assignment.Workspace]) -> None:
        """Turn these workspaces' output to the container's log on or off, as their terms say."""
        changed = [each for each in workspaces if self._state.workspaces[each.name].logged != each.logged]
        if not changed:
            return
        for each in changed:
            self._state.workspaces[each.name].logged = None
        self._save_state()
        for each in changed:
            self._workspaces[each.name].channel.set_flag("logged", each.logged)
        # A launcher has no relay to restart until it has been told to go.
        if any(self._state.workspaces[each.name].has_run for each in changed):
            await asyncio.to_thread(exec_sessions.restart_relays, self._processes)
        for each in changed:
            self._state.workspaces[each.name].logged = each.logged
