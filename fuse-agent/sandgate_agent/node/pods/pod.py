"""One assigned pod, from its first volume to the release of its Drives.

A single task applies the terms and changes the pod's directory. Everything else changes what is wanted,
and wakes that task. What is reported has been remembered, so the next agent says the same.
"""

import asyncio
import contextlib
import logging
import os
import pathlib
import shutil
import time
from typing import NamedTuple

import msgspec

from sandgate import assignment, checkpoints
from sandgate_agent.drive.base import errors
from sandgate_agent.node.containers import containers, firewall, launcher
from sandgate_agent.node.host import layout, tokens
from sandgate_agent.node.host.context import Node
from sandgate_agent.node.pods import pod_state, worker_config
from sandgate_agent.node.pods.applying import Applier
from sandgate_agent.node.pods.checkpointer import Saver, Unrestored
from sandgate_agent.node.pods.entry_gate import Door
from sandgate_agent.node.pods.mounts import Mounts, Writer
from sandgate_agent.node.pods.workspace import Workspace
from sandgate_agent.node.workers.worker_process import WorkerGone
from sandgate_agent.protocol import messages
from sandgate_agent.system import cgroups, disk, syscalls
from sandgate_agent.vfs import grants

logger = logging.getLogger(__name__)

_FIRST_RETRY, _LAST_RETRY = 0.1, 2.0
# A pod that has failed for this long no longer keeps the file API off its Drives, which may need mending.
_ATTACH_SECONDS = 10


class Unserved(Exception):
    """The volume will not be mounted, and why."""


class Descriptors(NamedTuple):
    """What the agent and the keeper both hold of a pod."""

    connection: int
    ledger: int
    memory: int


class Pod:
    def __init__(self, node: Node, state: pod_state.Pod, inherited: Descriptors | None = None) -> None:
        self.uid = uid = state.given.terms.pod_uid
        self.door = Door(state.door, on_entry=self._remember)
        self._node, self._state, self._paths = node, state, node.layout.pod(uid)
        self._inherited = inherited
        self._memory = pod_state.Memory(inherited.memory) if inherited else None
        self._mounts = mounts = Mounts(node, uid, state.mounts, remember=self._remember)
        self._workspaces: dict[str, Workspace] = {}
        self._saver = Saver(
            node, uid, state.saver, mounts=mounts, door=self.door, workspaces=self._workspaces
        )
        self._applier = Applier(
            node,
            state,
            door=self.door,
            mounts=mounts,
            saver=self._saver,
            workspaces=self._workspaces,
            processes=self._processes,
            remember=self._remember,
        )
        self._listeners: list[asyncio.Task[None]] = []
        self._error: Exception | None = None
        self._failing_since: float | None = None
        self._released = False
        self._wake = asyncio.Event()
        if state.lost and not inherited:
            self._saver.recall()

    @property
    def given(self) -> assignment.Assignment:
        return self._state.given

    @property
    def worker_status(self) -> messages.Status | None:
        """The last word of a worker that is running."""
        return worker.status if (worker := self._mounts.worker) else None

    @property
    def _is_over(self) -> bool:
        return bool(self._state.lost or self._state.unwanted)

    def writer_of(self, namespace: str, drive: str) -> Writer | None:
        return None if self._is_over else self._mounts.writer_of(namespace, drive)

    def is_attaching(self, namespace: str, drive: str) -> bool:
        """Whether it is about to become this Drive's writer."""
        terms, since = self.given.terms, self._failing_since
        if self._is_over or terms.claim is None or terms.namespace != namespace:
            return False
        if self.writer_of(namespace, drive) or (since and time.monotonic() - since > _ATTACH_SECONDS):
            return False
        running = {name for name, each in self._state.workspaces.items() if each.container}
        return any(
            mount.drive
            and mount.drive.name == drive
            and mount.drive.grant.writable
            and mount.owner in running
            for mount in terms.mounts
        )

    def accept(self, given: assignment.Assignment, identity: tokens.Verified | None) -> None:
        state = self._state
        first = identity is not None and state.identity is None and not state.lost
        state.given, state.identity = given, identity
        if given.terms.claim is not None:
            self.door.expect(given.terms)
        if first and given.checkpoint:
            state.saver.last = given.checkpoint
            state.door.visitors |= set(given.checkpoint.visitors)
        self._poke()

    def confirm(self) -> None:
        self._state.given = msgspec.structs.replace(self.given, tentative=False)
        self._wake.set()

    def end(self, ending: assignment.Ending) -> None:
        self._state.ending = ending
        self._changed()
        self._tell_ending()

    def release(self) -> None:
        if not self._state.unwanted:
            self._state.unwanted = True
            self._poke()

    async def flush(self, drive: str) -> None:
        """Returns once all that the pod has written to this Drive is in the store."""
        if not self._is_over:
            await self._mounts.publish(
                each.directory
                for each in worker_config.data(self._mounts.in_force)
                if each.drive and each.drive.state_dir == str(self._paths.journals / drive)
            )
        elif not self._released:
            raise OSError("the last writes of a pod that has stopped are still being published")

    async def checkpoint(self) -> checkpoints.Checkpoint | None:
        if self._is_over:
            raise OSError(f"the pod {self._state.lost or 'has stopped'}")
        return await self._saver.take()

    async def source_of(self, volume: str) -> pathlib.Path:
        await self._applier.mountable.wait()
        if self._is_over:
            raise Unserved(
                f"this pod {self._state.lost or 'has been released'}, and will not be served again"
            )
        for index, workspace in enumerate(self.given.terms.workspaces):
            if volume == assignment.launcher_volume(index):
                return self._paths.launcher(workspace.name)
        in_force = self._mounts.in_force
        if in_force is None or volume not in (each.directory for each in in_force.volumes):
            raise Unserved(f"this pod's Assignment has no volume {volume!r}")
        return self._paths.mount / volume

    def report(self) -> assignment.Report:
        state, terms, supervisor = self._state, self.given.terms, self._mounts.supervisor
        error = OSError(supervisor.fault) if supervisor and supervisor.fault else self._error
        waiting = {each.name: assignment.WorkspaceReport() for each in terms.workspaces}
        return assignment.Report(
            namespace=terms.namespace,
            pod_uid=self.uid,
            sandbox=terms.claim.sandbox if terms.claim else "",
            sandbox_uid=terms.claim.sandbox_uid if terms.claim else "",
            pooled=terms.pooled,
            revision=self.given.revision,
            tentative=self.given.tentative,
            digest=terms.digest(),
            token_expires=state.identity.expires if state.identity else 0,
            applied=self._applier.applied == terms and not state.lost,
            error=None if error is None else str(error),
            error_in="network"
            if isinstance(error, firewall.Unenforceable)
            else "checkpoint"
            if isinstance(error, Unrestored | containers.NoOverlay)
            else "mounts",
            outsiders=tuple(sorted({person.name for person in self.door.outsiders})),
            lost=state.lost,
            spent=state.spent,
            has_run=any(each.has_run for each in state.workspaces.values()),
            checkpoint=self._saver.taken,
            saving=self._saver.busy,
            released=self._released,
            ending=state.ending,
            workspaces=waiting | {name: each.report for name, each in state.workspaces.items()},
            drives=self._mounts.figures(terms),
        )

    async def live(self) -> None:
        """Returns when nothing of the pod is left on the node but its audit log."""
        pause = 0.0
        while True:
            self._wake.clear()
            try:
                if await self._step():
                    return
                self._error = self._failing_since = None
            except WorkerGone:
                self._lose("lost its mounts when its worker stopped")
            except grants.NotPermitted as error:
                self._lose(f"was refused {error}")
            except (errors.DriveError, OSError) as error:
                self._error = error
            except Exception as error:
                logger.exception("Pod %s", self.uid)
                self._error = RuntimeError(f"internal error: {error!r}")
            self._changed()
            if self._error and self._failing_since is None:
                self._failing_since = time.monotonic()
            pause = min(_LAST_RETRY, max(_FIRST_RETRY, 2 * pause)) if self._error else 0.0
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), pause or None)

    async def leave(self) -> None:
        """For the next agent. Call once `live` has been cancelled."""
        self._remember()
        self._stop_remembering()  # what fails from here on is no fault of the pod's
        for listener in self._listeners:
            listener.cancel()
        await self._mounts.leave()

    async def _step(self) -> bool:
        if not self._is_over:
            if self._mounts.supervisor is None:
                await (self._resume(self._inherited) if self._inherited else self._open())
            await self._applier.apply(again=self._error is not None)
            return False
        self.door.seal()
        self._applier.mountable.set()
        if not self._workspaces and not self._state.unwanted:
            self._listen()
        if not self._released:
            with contextlib.suppress(OSError):
                await self._applier.until_kept()
            await self._saver.finish()
            await self._mounts.give_drives_up(self.given.terms.namespace)
            self._stop_remembering()
            self._released = True
        if unwanted := self._state.unwanted:
            for listener in self._listeners:
                listener.cancel()
            await asyncio.to_thread(self._remove)
        return unwanted

    async def _open(self) -> None:
        try:
            await asyncio.to_thread(self._make_directory)
            with contextlib.ExitStack() as unless_held:
                memfds = []
                for name in ("ledger", "memory"):
                    memfds.append(os.memfd_create(f"sandgate-{name}-{self.uid}"))
                    unless_held.callback(os.close, memfds[-1])
                self._memory = pod_state.Memory(memfds[1])
                held = Descriptors(syscalls.mount_fuse(self._paths.mount), *memfds)
                unless_held.pop_all()
        except OSError as error:
            self._lose(f"could not be given its mounts ({error})")
            raise
        self._node.custody.hold(self.uid, held)
        self._begin(held)
        self._remember()

    async def _resume(self, held: Descriptors) -> None:
        await self._mounts.thaw()
        self._begin(held)

    def _begin(self, held: Descriptors) -> None:
        self._mounts.serve(
            held.connection, held.ledger, on_change=self._worker_changed, on_death=self._worker_died
        )
        self._listen()

    def _listen(self) -> None:
        for name in (each.name for each in self.given.terms.workspaces):
            if not (channel := launcher.Channel(self._paths.launcher(name))).exists():
                continue
            self._workspaces[name] = workspace = Workspace(
                channel,
                self._state.workspaces.setdefault(name, pod_state.Workspace()),
                processes=self._processes,
                on_container=self._poke,
                on_progress=self._changed,
                checkpoint=self.checkpoint,
            )
            self._listeners.append(asyncio.create_task(workspace.listen()))
        self._tell_ending()

    def _tell_ending(self) -> None:
        if ending := self._state.ending:
            for workspace in self._workspaces.values():
                # A lost pod would wait out its grace period for a checkpoint that cannot be taken.
                workspace.end("Discarded" if self._state.lost and ending == "Replaced" else ending)

    def _make_directory(self) -> None:
        disk.make_directories(str(self._paths.journals))
        self._paths.private_store.mkdir(parents=True)
        self._applier.keep(self.given)
        self._paths.mount.mkdir()
        for each in self.given.terms.workspaces:
            launcher.Channel(self._paths.launcher(each.name)).make(self._node.layout.programs)

    def _remove(self) -> None:
        syscalls.unmount_all(self._paths.mount)
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self._paths.root)

    def _processes(self) -> list[int]:
        cgroup = cgroups.of_pod(layout.CGROUPS, self.uid)
        return list(cgroup.processes()) if cgroup else []

    def _worker_died(self) -> None:
        logger.warning("The worker of pod %s in %s has stopped", self.uid, self.given.terms.namespace)
        self._node.worker_deaths.update([self.given.terms.namespace])

    def _worker_changed(self) -> None:
        if self._mounts.supervisor and (why := self._mounts.supervisor.lost):
            self._lose(why)
        self._changed()

    def _lose(self, why: str) -> None:
        if self._state.lost is None:
            logger.warning("Pod %s in %s %s", self.uid, self.given.terms.namespace, why)
            self._state.lost = why
            self.door.seal()
            self._poke()

    def _poke(self) -> None:
        self._wake.set()
        self._changed()

    def _changed(self) -> None:
        self._remember()
        self._node.on_change(self.uid)

    def _remember(self) -> None:
        if self._memory:
            self._memory.write(self._state)

    def _stop_remembering(self) -> None:
        if self._memory:
            self._memory.close()
            self._memory = None
