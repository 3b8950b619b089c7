"""A pod's FUSE connection: its worker, what that has been told, and giving its Drives up."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Callable, Iterable
from typing import NamedTuple

from sandgate import assignment
from sandgate_agent.node.host import layout
from sandgate_agent.node.host.context import Node
from sandgate_agent.node.pods import pod_state, worker_config
from sandgate_agent.node.workers.supervisor import Supervisor
from sandgate_agent.node.workers.worker_process import Worker, WorkerGone
from sandgate_agent.protocol import messages
from sandgate_agent.system import cgroups, syscalls
from sandgate_agent.vfs import grants

# A change of rules takes as long as the kernel's cache of names is large.
_CONFIGURE_SECONDS = 1800
_PUBLISH_SECONDS = 600


class Writer(NamedTuple):
    """The file API's way to a Drive that a worker has open."""

    port: socket.socket
    directory: str


class Mounts:
    def __init__(
        self, node: Node, pod_uid: str, state: pod_state.Mounts, *, remember: Callable[[], None]
    ) -> None:
        self.supervisor: Supervisor | None = None
        self._node, self._uid, self._paths = node, pod_uid, node.layout.pod(pod_uid)
        self._state, self._remember = state, remember
        # The worker takes one request at a time, and the pod must not sit frozen behind a flush.
        self._turn = asyncio.Lock()

    @property
    def in_force(self) -> messages.Configure | None:
        return self._state.in_force

    @property
    def worker(self) -> Worker | None:
        return self.supervisor.worker if self.supervisor else None

    def serve(
        self, connection: int, ledger: int, *, on_change: Callable[[], None], on_death: Callable[[], None]
    ) -> None:
        self.supervisor = Supervisor(
            self._node,
            connection,
            ledger,
            in_force=lambda: self.in_force,
            on_change=on_change,
            on_death=on_death,
        )

    def writer_of(self, namespace: str, name: str) -> Writer | None:
        wanted = self._node.drives.store_url, namespace, name
        for each in worker_config.data(self.in_force):
            drive = each.drive
            if drive and drive.writable and (drive.store_url, drive.namespace, drive.name) == wanted:
                return Writer(self.worker.port, each.directory) if self.worker else None
        return None

    def figures(self, terms: assignment.Terms) -> dict[str, assignment.DriveReport]:
        known = self.supervisor.status.volumes if self.supervisor else {}
        return {
            mount.drive.name: assignment.DriveReport(
                used_bytes=found.used_bytes, unpublished_bytes=found.unpublished_bytes, fault=found.fault
            )
            if (found := known.get(assignment.mount_volume(index)))
            else assignment.DriveReport()
            for index, mount in enumerate(terms.mounts)
            if mount.drive
        }

    async def configure(self, wanted: messages.Configure) -> None:
        before = self.in_force
        async with self.frozen() if before and worker_config.rules_change(before, wanted) else self._turn:
            done = await self._ask(wanted, _CONFIGURE_SECONDS)
        faults = done.errors
        self._state.in_force = worker_config.in_force(before, wanted, failed=faults.keys())
        self._remember()
        if done.refused:
            raise grants.NotPermitted(faults[done.refused[0]])
        if faults:
            paths = {each.directory: each.mount_path for each in worker_config.data(wanted)}
            raise OSError("; ".join(f"{paths.get(name, name)}: {fault}" for name, fault in faults.items()))

    async def publish(self, directories: Iterable[str]) -> None:
        """Returns once all that the pod has written to these volumes is in their stores."""
        async with self._turn:
            await self._flush(directories)

    @contextlib.asynccontextmanager
    async def frozen(self, *, publishing: Iterable[str] = ()) -> AsyncIterator[None]:
        async with self._turn:
            cgroup = await asyncio.to_thread(cgroups.of_pod, layout.CGROUPS, self._uid)
            if cgroup is None:
                raise OSError("The pod cannot be frozen, since its cgroup was not found.")
            async with cgroup.frozen():
                await self._flush(publishing)
                yield

    async def thaw(self) -> None:
        """An agent may stop with the pod frozen."""
        if cgroup := await asyncio.to_thread(cgroups.of_pod, layout.CGROUPS, self._uid):
            cgroup.thaw()

    async def leave(self) -> None:
        """For the next agent to go on."""
        if self.supervisor and (worker := await self.supervisor.retire()):
            await worker.dismiss()
        if self._turn.locked():
            await self.thaw()

    async def give_drives_up(self, namespace: str) -> None:
        worker = await self.supervisor.retire() if self.supervisor else None
        # With the pod gone this is the last mount, and the kernel's cache goes with it at no cost.
        await asyncio.to_thread(syscalls.unmount_all, self._paths.mount, abort=worker is None)
        if worker:
            # Whatever this leaves undone is in the journals, and is done below.
            with contextlib.suppress(WorkerGone):
                async with self._turn:
                    await worker.ask(messages.Release(), patience=_PUBLISH_SECONDS)
            await worker.kill()
        else:
            await self.thaw()
        self._node.custody.drop(self._uid)
        await asyncio.to_thread(self._node.drives.recover, self._paths.journals, namespace)

    async def _flush(self, directories: Iterable[str]) -> None:
        for directory in directories:
            if faults := (await self._ask(messages.Flush(directory=directory), _PUBLISH_SECONDS)).errors:
                raise OSError("; ".join(faults.values()))

    async def _ask(self, request: messages.Request, patience: float) -> messages.Done:
        if self.supervisor is None:
            raise WorkerGone
        return await self.supervisor.ask(request, patience=patience)
