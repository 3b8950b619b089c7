"""One assigned pod, from its first volume to the release of its Drives.

A single task makes every change to the worker and the pod's directory. Everything else changes what is
wanted, and wakes that task.
"""

import asyncio
import contextlib
import dataclasses
import logging
import pathlib
import shutil
from collections.abc import Callable

import msgspec

from sandgate import assignment
from sandgate_agent.drive import disk, errors
from sandgate_agent.fs import protocol
from sandgate_agent.node import cgroups, firewall, launcher, layout, linux, sessions, tokens, volumes
from sandgate_agent.node.door import Door
from sandgate_agent.node.drives import Drives
from sandgate_agent.node.worker import Worker, WorkerGone
from sandgate_agent.node.workspace import Workspace

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 2
# A change of rules takes as long as the kernel's cache of names is large.
_CONFIGURE_SECONDS = 1800
_RELEASE_SECONDS = 600


class Unserved(Exception):
    """The volume will not be mounted, and why."""


@dataclasses.dataclass(frozen=True)
class Node:
    """What all pods of a node share."""

    settings: assignment.AgentSettings
    layout: layout.Layout
    drives: Drives
    on_change: Callable[[str], None]


class Pod:
    def __init__(self, node: Node, given: assignment.Assignment, *, lost: str | None = None) -> None:
        self.given, self.uid = given, given.terms.pod_uid
        self._node, self._paths = node, node.layout.pod(self.uid)
        self.door = Door(given.terms.claim.sharing)
        self._firewall = firewall.Firewall(self.uid)
        self._identity = tokens.Verified({}, 0)
        self._worker: Worker | None = None
        self._workspaces: dict[str, Workspace] = {}
        self._listeners: list[asyncio.Task[None]] = []
        self._in_force: protocol.Configure | None = None
        self._applied: assignment.Terms | None = None
        self._admitted: set[tuple[str, object]] = set()
        self._ending: assignment.Ending | None = None
        self._error: Exception | None = None
        self._lost, self._released, self._unwanted = lost, False, False
        self._wake, self._mountable = asyncio.Event(), asyncio.Event()

    def accept(self, given: assignment.Assignment, identity: tokens.Verified) -> None:
        self.given, self._identity = given, identity
        self.door.expect(given.terms)
        self._poke()

    def end(self, ending: assignment.Ending) -> None:
        self._ending = ending
        for workspace in self._workspaces.values():
            workspace.end(ending)
        self._changed()

    def release(self) -> None:
        if not self._unwanted:
            self._unwanted = True
            self._poke()

    async def flush(self, drive: str) -> None:
        """Returns once all that the pod has written to this Drive is in the store."""
        if self._lost or self._unwanted:
            if not self._released:
                raise OSError("the last writes of a pod that has stopped are still being published")
            return
        for volume in self._in_force.volumes if self._in_force and self._worker else ():
            mounted = volume.drive if isinstance(volume, protocol.DataVolume) else None
            if self._worker and mounted and mounted.state_dir == str(self._paths.journals / drive):
                async with self._worker.turn:
                    faults = await self._worker.ask(
                        protocol.Flush(directory=volume.directory), patience=_RELEASE_SECONDS
                    )
                if faults:
                    raise OSError("; ".join(faults.values()))

    async def source_of(self, volume: str) -> pathlib.Path:
        await self._mountable.wait()
        if self._lost or self._unwanted:
            raise Unserved(f"this pod {self._lost or 'has been released'}, and will not be served again")
        terms = self.given.terms
        for index, workspace in enumerate(terms.workspaces):
            if volume == assignment.launcher_volume(index):
                return self._paths.launcher(workspace.name)
        if self._in_force is None or volume not in (each.directory for each in self._in_force.volumes):
            raise Unserved(f"this pod's Assignment has no volume {volume!r}")
        return self._paths.mount / volume

    def report(self) -> assignment.Report:
        terms, figures = self.given.terms, self._worker.volumes if self._worker else {}
        drives = {
            mount.drive.name: assignment.DriveReport(
                **msgspec.structs.asdict(figures[name])
                if (name := assignment.mount_volume(index)) in figures
                else {}
            )
            for index, mount in enumerate(terms.mounts)
            if mount.drive
        }
        waiting = {each.name: assignment.WorkspaceReport() for each in terms.workspaces}
        return assignment.Report(
            namespace=terms.namespace,
            pod_uid=self.uid,
            sandbox=terms.claim.sandbox,
            sandbox_uid=terms.claim.sandbox_uid,
            revision=self.given.revision,
            digest=terms.digest(),
            token_expires=self._identity.expires,
            applied=self._applied == terms and not self._lost,
            error=None if self._error is None else str(self._error),
            unenforced=isinstance(self._error, firewall.Unenforceable),
            outsiders=tuple(sorted({person.name for person in self.door.outsiders})),
            lost=self._lost,
            released=self._released,
            ending=self._ending,
            workspaces=waiting | {name: each.report for name, each in self._workspaces.items()},
            drives=drives,
        )

    async def live(self) -> None:
        """Returns when nothing of the pod is left on the node but its audit log."""
        while True:
            self._wake.clear()
            try:
                if await self._step():
                    return
                self._error = None
            except WorkerGone:
                self._lose("lost its mounts when its worker stopped")
            except (errors.DriveError, OSError) as error:
                self._error = error
            except Exception as error:
                logger.exception("Pod %s", self.uid)
                self._error = RuntimeError(f"internal error: {error!r}")
            self._changed()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), _RETRY_SECONDS if self._error else None)

    async def _step(self) -> bool:
        if not self._lost and not self._unwanted:
            await self._serve(self._worker or await self._open())
            return False
        self.door.close()
        self._mountable.set()
        if not self._released:
            await self._give_drives_up()
            self._released = True
        if self._unwanted:
            for listener in self._listeners:
                listener.cancel()
            await asyncio.to_thread(self._remove)
        return self._unwanted

    async def _open(self) -> Worker:
        try:
            await asyncio.to_thread(self._make_directory)
            for terms in self.given.terms.workspaces:
                channel = launcher.Channel(
                    self._paths.launcher(terms.name), programs=self._node.layout.programs
                )
                self._workspaces[terms.name] = workspace = Workspace(
                    channel, processes=self._processes, on_container=self._poke, on_progress=self._changed
                )
                self._listeners.append(asyncio.create_task(workspace.listen()))
            self._worker = await Worker.start(self._paths.mount, on_change=self._worker_changed)
        except OSError as error:
            self._lose(f"could not be given its mounts ({error})")
            raise
        return self._worker

    def _make_directory(self) -> None:
        disk.make_directories(str(self._paths.journals))
        (self._paths.unbound / "store").mkdir(parents=True)
        # Enough for the next agent to say whose journals these are. The token and the secrets are left out.
        kept = msgspec.json.encode(msgspec.structs.replace(self.given, token="", secrets=()))
        disk.write_file(str(self._paths.assignment), kept, durable=True)
        disk.sync(str(self._paths.root))

    async def _serve(self, worker: Worker) -> None:
        """What narrows comes before the secrets change, and what widens comes after."""
        given, terms, node = self.given, self.given.terms, self._node
        outsiders = self.door.outsiders
        if not await self._drives_admit(terms):
            return
        running = {name: each.container for name, each in self._workspaces.items() if each.container}
        wanted = volumes.configuration(
            given,
            running,
            layout=node.layout,
            settings=node.settings,
            store_url=node.drives.store_url,
            withhold_private=bool(outsiders),
        )
        if self._applied != terms:
            # A renewed token alone leaves the rules as applied as they were.
            self._applied = None
        await self._route_logs([each for each in terms.workspaces if not each.logged])
        if self.door.must_end_connections(outsiders):
            await asyncio.to_thread(
                sessions.end_connections, self._processes, launchers=[each.pid for each in running.values()]
            )
            self.door.connections_ended(outsiders)
        if wanted != self._in_force or self._error:
            await self._configure(worker, wanted)
        await self._firewall.enforce(terms, running)
        await self._route_logs([each for each in terms.workspaces if each.logged])
        if not running or not all(mount.owner in running for mount in terms.mounts):
            return
        for workspace in terms.workspaces:
            if self._workspaces[workspace.name].container == running.get(workspace.name):
                own = {
                    mount.path: self._paths.mount / assignment.mount_volume(index)
                    for index, mount in enumerate(terms.mounts)
                    if workspace.name in mount.workspaces
                }
                await self._workspaces[workspace.name].start(workspace, volumes=own)
        self._applied = terms
        if self.given.terms == terms and not self._lost:
            self.door.open(terms)

    async def _route_logs(self, workspaces: list[assignment.Workspace]) -> None:
        if any([self._workspaces[each.name].channel.mark("logged", each.logged) for each in workspaces]):  # noqa: C419
            await asyncio.to_thread(sessions.restart_relays, self._processes)

    async def _drives_admit(self, terms: assignment.Terms) -> bool:
        """Checked once for each grant, since a mount in place keeps it."""
        for drive in (mount.drive for mount in terms.mounts if mount.drive):
            if (drive.uid, drive.grant) not in self._admitted:
                labels = self._identity.labels
                if not await asyncio.to_thread(self._node.drives.admits, terms.namespace, drive, labels):
                    self._lose(
                        f"was refused Drive {drive.name}, whose stored permissions do not allow its mount"
                    )
                    return False
                self._admitted.add((drive.uid, drive.grant))
        return True

    async def _configure(self, worker: Worker, wanted: protocol.Configure) -> None:
        before = self._in_force
        async with contextlib.AsyncExitStack() as stack:
            # The pod must not sit frozen behind a flush.
            await stack.enter_async_context(worker.turn)
            if before is not None and volumes.rules_change(before, wanted):
                cgroup = await asyncio.to_thread(cgroups.of_pod, layout.CGROUPS, self.uid)
                if cgroup is None:
                    raise OSError(
                        "The rules cannot change, since the pod's cgroup was not found to freeze it."
                    )
                await stack.enter_async_context(cgroup.frozen())
            faults = await worker.ask(wanted, patience=_CONFIGURE_SECONDS)
        self._in_force = volumes.in_force(before, wanted, failed=faults.keys())
        self._mountable.set()
        if faults:
            paths = {
                each.directory: each.mount_path
                for each in wanted.volumes
                if isinstance(each, protocol.DataVolume)
            }
            raise OSError("; ".join(f"{paths.get(name, name)}: {fault}" for name, fault in faults.items()))

    async def _give_drives_up(self) -> None:
        if worker := self._worker:
            # With the pod gone this is the last mount, and the kernel's cache goes with it at no cost.
            await asyncio.to_thread(linux.unmount_all, self._paths.mount)
            # Whatever this leaves undone is in the journals, and is done below.
            with contextlib.suppress(WorkerGone):
                async with worker.turn:
                    await worker.ask(protocol.Release(), patience=_RELEASE_SECONDS)
            await worker.stop()
        elif cgroup := await asyncio.to_thread(cgroups.of_pod, layout.CGROUPS, self.uid):
            # The last agent may have died in the middle of a change of rules.
            cgroup.thaw()
        await asyncio.to_thread(self._node.drives.recover, self._paths.journals, self.given.terms.namespace)

    def _remove(self) -> None:
        linux.unmount_all(self._paths.mount)
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self._paths.root)

    def _processes(self) -> list[int]:
        cgroup = cgroups.of_pod(layout.CGROUPS, self.uid)
        return list(cgroup.processes()) if cgroup else []

    def _worker_changed(self) -> None:
        if self._worker and not self._worker.alive and not self._unwanted:
            self._lose("lost its mounts when its worker stopped")
        self._changed()

    def _lose(self, why: str) -> None:
        if self._lost is None:
            logger.warning("Pod %s of Sandbox %s %s", self.uid, self.given.terms.claim.sandbox, why)
            self._lost = why
        self.door.close()
        self._poke()

    def _poke(self) -> None:
        self._wake.set()
        self._changed()

    def _changed(self) -> None:
        self._node.on_change(self.uid)
