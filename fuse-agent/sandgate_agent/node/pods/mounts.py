"""A pod's FUSE connection: configuring its worker, freezing the pod, and releasing its Drives."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from typing import NamedTuple

from sandgate import assignment
from sandgate.rules import advice
from sandgate.rules.types import Layer
from sandgate_agent.node.host import layout
from sandgate_agent.node.host.context import NodeContext
from sandgate_agent.node.pods import pod_state, worker_config
from sandgate_agent.node.workers.supervisor import Supervisor
from sandgate_agent.node.workers.worker_process import Worker, WorkerGone
from sandgate_agent.protocol import messages
from sandgate_agent.system import cgroups, syscalls
from sandgate_agent.vfs import grants

# A change of rules takes time in proportion to the kernel's cache of names.
_CONFIGURE_SECONDS = 1800
_PUBLISH_SECONDS = 600
_MOST_ADVICE = 3


class WritableMount(NamedTuple):
    """A Drive that a worker has open for writing, as the file API reaches it."""

    file_api_socket: socket.socket
    directory: str
    stopped: Callable[[], contextlib.AbstractAsyncContextManager[None]]
    # Adds to its Sandbox's audit log: the operation, the user and further fields.
    audit: Callable[[str, str, Mapping[str, object]], None]


class Mounts:
    """All the mounts of one pod, which are directories of a single FUSE connection."""

    def __init__(
        self, node: NodeContext, pod_uid: str, state: pod_state.MountsState, *, save_state: Callable[[], None]
    ) -> None:
        self.supervisor: Supervisor | None = None
        self._node, self._uid, self._paths = node, pod_uid, node.layout.pod(pod_uid)
        self._state, self._save_state = state, save_state
        # The worker takes one request at a time.
        self._request_lock = asyncio.Lock()
        self._freezes = 0
        self._released = False

    @property
    def in_force(self) -> messages.Configure | None:
        return self._state.in_force

    @property
    def worker(self) -> Worker | None:
        return self.supervisor.worker if self.supervisor else None

    def serve(
        self,
        connection: int,
        resume_log: int,
        *,
        features: messages.Features,
        on_change: Callable[[], None],
        on_death: Callable[[], None],
    ) -> None:
        """Start supervising workers on this connection."""
        self.supervisor = Supervisor(
            self._node.spawner,
            connection,
            resume_log,
            resend_requests=self._node.settings.resend_requests,
            features=features,
            in_force=lambda: self.in_force,
            on_change=on_change,
            on_death=on_death,
        )

    def writable_mount(
        self, namespace: str, name: str, audit: Callable[[str, str, Mapping[str, object]], None]
    ) -> WritableMount | None:
        wanted = self._node.store_service.store_url, namespace, name
        for each in worker_config.data_volumes(self.in_force):
            drive = each.drive
            if drive and drive.writable and (drive.store_url, drive.namespace, drive.name) == wanted:
                worker = self.worker
                return (
                    WritableMount(worker.file_api_socket, each.directory, self.stopped, audit)
                    if worker
                    else None
                )
        return None

    def drive_reports(self, terms: assignment.Terms) -> dict[str, assignment.DriveReport]:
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

    def advice(self, terms: assignment.Terms) -> str | None:
        """Every member can read it, so it names files only while they may read the pod's log too."""
        known, lines = self.supervisor.status.volumes if self.supervisor else {}, []
        guarded = {
            assignment.mount_volume(index): each for index, each in enumerate(terms.mounts) if each.layers
        }
        for directory, mount in guarded.items():
            found = known[directory].advice if directory in known else None
            if found is None or found.layers != mount.layers:
                return None
            is_open = all(each.logged for each in terms.workspaces)
            lines += [advice.about_git(each, names_files=is_open) for each in found.tracked]
        return "\n".join(lines[:_MOST_ADVICE]) if guarded else None

    async def configure(self, wanted: messages.Configure) -> None:
        """Put a configuration in force. The pod is frozen meanwhile if its path rules change."""
        before = self.in_force
        async with contextlib.AsyncExitStack() as stack:
            if before and worker_config.rules_change(before, wanted):
                # Before the lock: while a flush waits for the store, nothing may go on under the old rules.
                await stack.enter_async_context(self.stopped())
            await stack.enter_async_context(self._request_lock)
            done = await self._ask(wanted, _CONFIGURE_SECONDS)
        faults = done.errors
        self._state.in_force = worker_config.after_failures(before, wanted, failed=faults.keys())
        self._save_state()
        if done.refused:
            raise grants.NotPermitted(faults[done.refused[0]])
        if faults:
            paths = {each.directory: each.mount_path for each in worker_config.data_volumes(wanted)}
            raise OSError("; ".join(f"{paths.get(name, name)}: {fault}" for name, fault in faults.items()))

    async def publish(self, directories: Iterable[str]) -> None:
        """Returns once all that the pod has written to these volumes is in their stores."""
        async with self._request_lock:
            await self._flush(directories)

    @contextlib.asynccontextmanager
    async def frozen(self, *, publishing: Iterable[str] = ()) -> AsyncIterator[None]:
        """Freeze the pod for the length of the block. These volumes are published once it is frozen."""
        # The lock comes first, so that the pod does not sit frozen while an earlier flush finishes.
        async with self._request_lock, self._freeze(calls_may_wait=False):
            await self._flush(publishing)
            yield

    @contextlib.asynccontextmanager
    async def unchanging_rules(self) -> AsyncIterator[dict[str, tuple[Layer, ...]]]:
        """The path rules in force, by volume. No others are applied until the block ends."""
        async with self._request_lock:
            yield {each.directory: each.layers for each in worker_config.data_volumes(self.in_force)}

    def stopped(self) -> contextlib.AbstractAsyncContextManager[None]:
        """As `frozen`, but a process that waits in a call may finish that call."""
        return self._freeze(calls_may_wait=True)

    @contextlib.asynccontextmanager
    async def _freeze(self, *, calls_may_wait: bool) -> AsyncIterator[None]:
        cgroup = await asyncio.to_thread(cgroups.of_pod, layout.CGROUPS, self._uid)
        if cgroup is None:
            raise OSError("The pod cannot be frozen, since its cgroup was not found.")
        self._freezes += 1
        try:
            await cgroup.freeze(calls_may_wait=calls_may_wait)
            yield
        finally:
            self._freezes -= 1
            if not self._freezes:
                cgroup.thaw()

    async def thaw(self) -> None:
        """Undo a freeze that an agent left behind by stopping in the middle of it."""
        if cgroup := await asyncio.to_thread(cgroups.of_pod, layout.CGROUPS, self._uid):
            cgroup.thaw()

    async def hand_over(self) -> None:
        """Stop the worker but keep the mount, so that the next agent can go on serving it."""
        if self.supervisor and (worker := await self.supervisor.stop()):
            await worker.shut_down()
        if self._freezes:
            await self.thaw()

    async def release_drives(self, namespace: str) -> None:
        """Unmount, publish everything that the pod wrote, and give up its Drives."""
        worker = await self.supervisor.stop() if self.supervisor else None
        # Once the pod has gone this is the last mount, so unmounting drops the kernel's cache at no cost.
        await asyncio.to_thread(syscalls.unmount_all, self._paths.mount, abort=worker is None)
        if worker:
            # If the worker fails here, its changes are still in the journals, which are recovered below.
            with contextlib.suppress(WorkerGone):
                async with self._request_lock:
                    await worker.ask(messages.Release(), timeout=_PUBLISH_SECONDS)
            await worker.kill()
        else:
            await self.thaw()
        self._node.keeper.drop(self._uid)
        await asyncio.to_thread(self._node.store_service.recover, self._paths.journals, namespace)
        self._released = True

    async def _flush(self, directories: Iterable[str]) -> None:
        for directory in () if self._released else directories:
            if faults := (await self._ask(messages.Flush(directory=directory), _PUBLISH_SECONDS)).errors:
                raise OSError("; ".join(faults.values()))

    async def _ask(self, request: messages.Request, timeout: float) -> messages.Done:
        if self.supervisor is None:
            raise WorkerGone
        return await self.supervisor.ask(request, timeout=timeout)
