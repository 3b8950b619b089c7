"""The order in which a pod's terms are put in force."""

import asyncio
import functools
from collections.abc import Callable, Mapping

import msgspec

from sandgate import assignment, checkpoints
from sandgate_agent.node.containers import exec_sessions, firewall
from sandgate_agent.node.host.context import Node
from sandgate_agent.node.pods import pod_state, worker_config
from sandgate_agent.node.pods.checkpointer import Saver
from sandgate_agent.node.pods.entry_gate import Door
from sandgate_agent.node.pods.mounts import Mounts
from sandgate_agent.node.pods.workspace import Workspace
from sandgate_agent.system import disk


class Applier:
    def __init__(
        self,
        node: Node,
        state: pod_state.Pod,
        *,
        door: Door,
        mounts: Mounts,
        saver: Saver,
        workspaces: Mapping[str, Workspace],
        processes: Callable[[], list[int]],
        remember: Callable[[], None],
    ) -> None:
        self.applied: assignment.Terms | None = None
        # Set once the kubelet need not wait any longer for the volumes.
        self.mountable = asyncio.Event()
        uid = state.given.terms.pod_uid
        self._node, self._state, self._paths = node, state, node.layout.pod(uid)
        self._door, self._mounts, self._saver, self._workspaces = door, mounts, saver, workspaces
        self._firewall, self._processes, self._remember = firewall.Firewall(uid), processes, remember
        self._keeping: asyncio.Task[None] | None = None

    def keep(self, given: assignment.Assignment) -> None:
        """Enough to say whose journals these are after a reboot. It has no token and no secrets."""
        kept = msgspec.structs.replace(given, token="", secrets=())
        disk.replace_file(str(self._paths.assignment), msgspec.json.encode(kept))

    async def until_kept(self) -> None:
        try:
            if self._keeping is not None:
                await self._keeping
        except OSError:
            self._keeping = None
            raise

    async def apply(self, *, again: bool) -> None:
        """What narrows comes before the secrets change, and what widens comes after."""
        state, given, terms = self._state, self._state.given, self._state.given.terms
        outsiders = self._door.outsiders
        if terms.claim is not None:
            # Beside the attaching, which does not depend on it.
            self._keeping = self._keeping or asyncio.create_task(asyncio.to_thread(self.keep, given))
            await self._saver.restore_paths(terms)
            state.saver.terms = terms
        running = {name: each.container for name, each in state.workspaces.items() if each.container}
        labels = state.identity.labels if state.identity else {}
        wanted = worker_config.configuration(
            given, running, self._node, labels=labels, withhold_private=bool(outsiders)
        )
        if self.applied != terms:
            # A renewed token alone leaves the rules as applied as they were.
            self.applied = None
        await self._route_logs([each for each in terms.workspaces if not each.logged])
        if self._door.must_end_connections(outsiders):
            await asyncio.to_thread(
                exec_sessions.end_connections,
                self._processes,
                launchers=[each.pid for each in running.values()],
            )
            self._door.connections_ended(outsiders)
        try:
            if again or wanted != self._mounts.in_force:
                await self._mounts.configure(wanted)
        finally:
            self.mountable.set()
        await self.until_kept()
        await self._firewall.enforce(terms, running)
        await self._route_logs([each for each in terms.workspaces if each.logged])
        if terms.claim is None:
            self.applied = terms if len(running) == len(terms.workspaces) else None
        elif not state.given.tentative and running and all(mount.owner in running for mount in terms.mounts):
            for workspace in terms.workspaces:
                if state.workspaces[workspace.name].container == running.get(workspace.name):
                    await self._start(terms, workspace)
            self.applied = terms
            if state.given.terms == terms:
                self._door.open(terms)

    async def _start(self, terms: assignment.Terms, wanted: assignment.Workspace) -> None:
        workspace, last = self._workspaces[wanted.name], self._state.saver.last
        workspace.describe(wanted, grace_seconds=terms.grace_seconds)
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
            own = {
                mount.path: self._paths.mount / assignment.mount_volume(index)
                for index, mount in enumerate(terms.mounts)
                if wanted.name in mount.workspaces
            }
            restore = functools.partial(self._saver.restore_root, terms, wanted.name)
            await workspace.start(wanted, restore=restore, volumes=own)

    async def _route_logs(self, workspaces: list[assignment.Workspace]) -> None:
        changed = [each for each in workspaces if self._state.workspaces[each.name].logged != each.logged]
        if not changed:
            return
        for each in changed:
            self._state.workspaces[each.name].logged = None
        self._remember()
        for each in changed:
            self._workspaces[each.name].channel.mark("logged", each.logged)
        # A launcher starts its relay only when it is told to go.
        if any(self._state.workspaces[each.name].has_run for each in changed):
            await asyncio.to_thread(exec_sessions.restart_relays, self._processes)
        for each in changed:
            self._state.workspaces[each.name].logged = each.logged
