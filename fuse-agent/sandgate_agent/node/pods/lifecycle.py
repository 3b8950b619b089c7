"""The task that takes one pod from its first mount to the release of its Drives.

Only this task applies the terms and changes the pod's directory. Everything else changes the wanted state
and wakes it. The state is saved before it is reported, so the next agent reports the same.
"""

import asyncio
import contextlib
import logging
import os
import shutil
import time
from collections.abc import Mapping
from typing import NamedTuple

from sandgate import checkpoints
from sandgate_agent.audit.record import recorder
from sandgate_agent.drive.base import errors
from sandgate_agent.node.commands.table import CommandTable
from sandgate_agent.node.containers import connections, exec_sessions, launcher
from sandgate_agent.node.egress.pod_egress import PodEgress
from sandgate_agent.node.host import layout
from sandgate_agent.node.host.context import NodeContext
from sandgate_agent.node.pods import pod_state, worker_config
from sandgate_agent.node.pods.activity import Activity
from sandgate_agent.node.pods.applying import Applier
from sandgate_agent.node.pods.checkpointer import Checkpointer
from sandgate_agent.node.pods.entry_gate import EntryGate
from sandgate_agent.node.pods.mounts import Mounts
from sandgate_agent.node.pods.workspace import Workspace
from sandgate_agent.node.workers.worker_process import WorkerGone
from sandgate_agent.system import backoff, cgroups, disk, syscalls
from sandgate_agent.vfs import grants

logger = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.1, 2.0


class Descriptors(NamedTuple):
    """What the agent and the keeper both hold for a pod. They are passed between releases in this order."""

    connection: int
    resume_log: int
    pod_state: int


class Lifecycle:
    """Owns a pod's parts, and keeps bringing them in line with its wanted state."""

    def __init__(self, node: NodeContext, state: pod_state.PodState, inherited: Descriptors | None) -> None:
        self._uid = uid = state.assigned.terms.pod_uid
        self._node, self._state, self._paths = node, state, node.layout.pod(uid)
        self._inherited = inherited
        self._state_file = pod_state.StateFile(state)
        if inherited:
            self._state_file.open(inherited.pod_state)
        self._workspaces: dict[str, Workspace] = {}
        self._listeners: list[asyncio.Task[None]] = []
        self._wake = asyncio.Event()
        self.entry_gate = EntryGate(state.entry_gate, on_entry=self._state_file.save)
        self.mounts = Mounts(node, uid, state.mounts, save_state=self._state_file.save)
        self.commands = CommandTable(uid, self._paths, audit=self.audit, reachable_since=node.reachable_since)
        self.checkpointer = Checkpointer(
            node,
            uid,
            state.checkpointer,
            mounts=self.mounts,
            entry_gate=self.entry_gate,
            workspaces=self._workspaces,
        )
        self._egress = PodEgress(
            state.egress,
            self._paths,
            forks=node.proxy_forks,
            settings=node.settings,
            processes=self._processes,
            save_state=self._state_file.save,
            wake=self.wake,
        )
        self.applier = Applier(
            node,
            state,
            entry_gate=self.entry_gate,
            mounts=self.mounts,
            checkpointer=self.checkpointer,
            commands=self.commands,
            egress=self._egress,
            workspaces=self._workspaces,
            processes=self._processes,
            save_state=self._state_file.save,
        )
        self.activity = Activity(state, is_busy=self._is_busy, report=self.save_and_report)
        self.entry_gate.on_use = self._egress.recording.on_use = self.activity.note
        self._published: dict[str, int] = {}
        # Why the last step failed, and since when steps have been failing.
        self.error: Exception | None = None
        self.failing_since: float | None = None
        self._released = asyncio.Event()
        if state.lost and not inherited:
            self.checkpointer.load_metadata()

    @property
    def released(self) -> bool:
        """Whether all that the pod wrote is in the store, and it holds no Drive."""
        return self._released.is_set()

    async def until_released(self) -> None:
        await self._released.wait()

    async def run(self) -> None:
        """Returns when nothing of the pod is left on the node but its audit records."""
        delay = 0.0
        while True:
            self._wake.clear()
            try:
                if not self._state.is_over:
                    await self._serve()
                elif await self._tear_down():
                    return
                self.error = self.failing_since = None
            except WorkerGone:
                self._set_lost("lost its mounts when its worker stopped", can_be_saved=True)
            except grants.NotPermitted as error:
                self._set_lost(f"was refused {error}")
            except (errors.DriveError, OSError) as error:
                self.error = error
            except Exception as error:
                logger.exception("Pod %s", self._uid)
                self.error = RuntimeError(f"internal error: {error!r}")
            self.save_and_report()
            if self.error:
                if self.failing_since is None:
                    self.failing_since = time.monotonic()
                delay = backoff.next_delay(delay, first=_FIRST_RETRY_SECONDS, longest=_LONGEST_RETRY_SECONDS)
            else:
                delay = 0.0
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), delay or None)

    async def hand_over(self) -> None:
        """Leave the pod for the next agent. Call this once `run` has been cancelled."""
        self._state_file.save()
        # Failures from here on come from the shutdown, and must not be saved as the pod's.
        self._state_file.close()
        for listener in self._listeners:
            listener.cancel()
        self.commands.hand_over()
        self.activity.close()
        await self._egress.close()
        await self.mounts.hand_over()

    async def checkpoint(self) -> checkpoints.Checkpoint | None:
        if self._state.is_over and not (self._state.can_be_saved and self.released):
            raise OSError(f"the pod {self._state.lost or 'has stopped'}")
        return await self.checkpointer.take()

    def audit(
        self, operation: str, user: str, details: Mapping[str, object], *, refusal: str | None = None
    ) -> None:
        """Record what a person did, or was refused. Raises OSError."""
        spec = worker_config.audit_spec(self._state.assigned.terms, self._node.layout)
        recorder.append(
            spec, operation=operation, allowed=not refusal, user=user, rule=refusal, details=details
        )

    def wake(self) -> None:
        """Have `run` take another step."""
        self._wake.set()

    def save_and_report(self) -> None:
        self._state_file.save()
        self._node.on_change(self._uid)

    def wake_and_report(self) -> None:
        self._wake.set()
        self.save_and_report()

    def announce_ending(self) -> None:
        """Tell the workspaces why the pod is stopping, if that is known."""
        if ending := self._state.ending:
            # Such a pod would otherwise wait out its grace period for a checkpoint that cannot be taken.
            hopeless = self._state.lost and not self._state.can_be_saved
            for workspace in self._workspaces.values():
                workspace.set_ending(
                    "Discarded" if hopeless and ending == "Replaced" else ending,
                    grace_seconds=self._state.assigned.terms.grace_seconds,
                )

    async def _serve(self) -> None:
        if self.mounts.supervisor is None:
            await (self._resume(self._inherited) if self._inherited else self._mount())
        await self._recover_commands()
        if self._state.assigned.terms.claim is not None:
            (self.activity.watch if self._state.last_activity else self.activity.note)()
        await self.applier.apply(is_retry=self.error is not None)

    async def _is_busy(self) -> bool:
        workspaces = self._state.workspaces.values()
        if self.commands.any_running or any(
            each.report.phase in ("Waiting", "SettingUp") for each in workspaces
        ):
            return True
        launchers = [each.container.pid for each in workspaces if each.container][:1]

        def look() -> bool:
            processes = self._processes()
            return exec_sessions.any_open(processes) or any(
                connections.any_open(each, processes) for each in launchers
            )

        return await asyncio.to_thread(look)

    async def _tear_down(self) -> bool:
        """Release the Drives. Returns whether the pod is gone: a lost one stays until the operator knows."""
        self.entry_gate.close_for_good()
        self.applier.mountable.set()
        self.activity.close()
        await self._egress.close()
        if not self._workspaces and not self._state.release_requested:
            self._listen_to_launchers()
        with contextlib.suppress(OSError):
            await self._recover_commands()
        if not self.released:
            with contextlib.suppress(OSError):
                await self.applier.until_assignment_written()
            if not self._state.can_be_saved:
                await self.checkpointer.finish()
            await self.mounts.release_drives(self._state.assigned.terms.namespace)
            if self._state.can_be_saved:
                await self._recover_unbound_paths()
            self._state_file.close()
            self._released.set()
        if remove := self._state.release_requested:
            await self.checkpointer.finish()
            for workspace in self._workspaces.values():
                workspace.abandon()
            for listener in self._listeners:
                listener.cancel()
            await self.commands.close()
            await asyncio.to_thread(self._remove_directory)
        return remove

    async def _recover_unbound_paths(self) -> None:
        """Publish what the dead worker had journalled for them, so that the last checkpoint has it."""
        try:
            for directory in worker_config.unbound_paths(self._state.assigned.terms):
                await asyncio.to_thread(
                    self._node.store_service.recover_one, self._paths.unbound / directory, None
                )
        except (errors.DriveError, OSError) as error:
            logger.warning("Pod %s cannot be checkpointed: %s", self._uid, error)
            self._state.can_be_saved = False
            self.announce_ending()

    async def _mount(self) -> None:
        try:
            await asyncio.to_thread(self._make_directory)
            with contextlib.ExitStack() as on_failure:
                memfds = []
                # The resume log, then the pod state. Every release shows them under these names in /proc.
                for name in ("ledger", "memory"):
                    memfds.append(os.memfd_create(f"sandgate-{name}-{self._uid}"))
                    on_failure.callback(os.close, memfds[-1])
                self._state_file.open(memfds[1])
                held = Descriptors(syscalls.mount_fuse(self._paths.mount), *memfds)
                on_failure.pop_all()
        except OSError as error:
            self._set_lost(f"could not be given its mounts ({error})")
            raise
        self._node.keeper.hold(self._uid, held)
        self._start_serving(held)
        self._state_file.save()

    async def _resume(self, held: Descriptors) -> None:
        await self.mounts.thaw()
        self._start_serving(held)

    async def _recover_commands(self) -> None:
        workspaces = self._state.workspaces
        await self.commands.recover(
            {name: each.container for name, each in workspaces.items()},
            {name: each.log_parts for name, each in workspaces.items()},
        )

    def _start_serving(self, held: Descriptors) -> None:
        self.mounts.serve(
            held.connection,
            held.resume_log,
            features=worker_config.features(self._state.assigned.terms),
            on_change=self._on_worker_change,
            on_death=self._on_worker_death,
        )
        self._listen_to_launchers()

    def _listen_to_launchers(self) -> None:
        for name in (each.name for each in self._state.assigned.terms.workspaces):
            if not (channel := launcher.Channel(self._paths.launcher(name))).exists():
                continue
            self._workspaces[name] = workspace = Workspace(
                channel,
                self._state.workspaces.setdefault(name, pod_state.WorkspaceState()),
                processes=self._processes,
                on_container=self.wake_and_report,
                on_progress=self.save_and_report,
                checkpoint=self.checkpoint,
            )
            self._listeners.append(asyncio.create_task(workspace.listen()))
        self.announce_ending()

    def _make_directory(self) -> None:
        disk.make_directories(str(self._paths.journals))
        self._paths.private_store.mkdir(parents=True)
        self.applier.write_assignment(self._state.assigned)
        self._paths.mount.mkdir()
        for each in self._state.assigned.terms.workspaces:
            launcher.Channel(self._paths.launcher(each.name)).create(self._node.layout.programs)

    def _remove_directory(self) -> None:
        syscalls.unmount_all(self._paths.mount)
        syscalls.unmount_all(self._paths.commands)
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self._paths.root)

    def _processes(self) -> list[int]:
        cgroup = cgroups.of_pod(layout.CGROUPS, self._uid)
        return list(cgroup.processes()) if cgroup else []

    def _on_worker_death(self) -> None:
        namespace = self._state.assigned.terms.namespace
        logger.warning("The worker of pod %s in %s has stopped", self._uid, namespace)
        self._node.worker_deaths.update([namespace])

    def _on_worker_change(self) -> None:
        volumes = self.mounts.worker.status.volumes if self.mounts.worker else {}
        has_written = any(
            each.published_ns != self._published.get(name, each.published_ns)
            for name, each in volumes.items()
        )
        self._published |= {name: each.published_ns for name, each in volumes.items() if each.published_ns}
        if has_written and not self._state.is_over:
            self.activity.note()
        if self.mounts.supervisor and (why := self.mounts.supervisor.lost):
            self._set_lost(why, can_be_saved=True)
        self.save_and_report()

    def _set_lost(self, why: str, *, can_be_saved: bool = False) -> None:
        if self._state.lost is None:
            logger.warning("Pod %s in %s %s", self._uid, self._state.assigned.terms.namespace, why)
            self._state.lost, self._state.can_be_saved = why, can_be_saved
            self.entry_gate.close_for_good()
            self.announce_ending()
            self.wake_and_report()
