"""One assigned pod, from its first volume to the release of its Drives.

A single task applies the terms and changes the pod's directory. Everything else changes what is wanted,
and wakes that task.
"""

import asyncio
import contextlib
import functools
import logging
import pathlib
import shutil
import time

import msgspec

from sandgate import assignment, checkpoints
from sandgate_agent.drive import disk, errors
from sandgate_agent.fs import admitting, protocol
from sandgate_agent.node import (
    cgroups,
    containers,
    firewall,
    launcher,
    layout,
    linux,
    sessions,
    tokens,
    volumes,
)
from sandgate_agent.node.context import Node
from sandgate_agent.node.door import Door
from sandgate_agent.node.mounts import Mounts, Writer
from sandgate_agent.node.saver import Saver, Unrestored
from sandgate_agent.node.worker import WorkerGone
from sandgate_agent.node.workspace import Workspace

logger = logging.getLogger(__name__)

_FIRST_RETRY, _LAST_RETRY = 0.1, 2.0
# A pod that has failed for this long no longer keeps the file API off its Drives, which may need mending.
_ATTACH_SECONDS = 10


class Unserved(Exception):
    """The volume will not be mounted, and why."""


class Pod:
    def __init__(self, node: Node, given: assignment.Assignment, *, lost: str | None = None) -> None:
        self.given, self.uid = given, given.terms.pod_uid
        self.door = Door()
        self._node, self._paths = node, node.layout.pod(self.uid)
        self._firewall, self._mounts = firewall.Firewall(self.uid), Mounts(node, self.uid)
        self._workspaces: dict[str, Workspace] = {}
        self._saver = Saver(node, self.uid, mounts=self._mounts, door=self.door, workspaces=self._workspaces)
        self._identity: tokens.Verified | None = None
        self._listeners: list[asyncio.Task[None]] = []
        self._applied: assignment.Terms | None = None
        self._keeping: asyncio.Task[None] | None = None
        self._ending: assignment.Ending | None = None
        self._error: Exception | None = None
        self._failing_since: float | None = None
        self._spent: str | None = None
        self._lost, self._released, self._unwanted = lost, False, False
        self._wake, self._mountable = asyncio.Event(), asyncio.Event()
        if lost:
            self._saver.recall()

    @property
    def worker_status(self) -> protocol.Status | None:
        """The last word of a worker that is running."""
        worker = self._mounts.worker
        return worker.status if worker and worker.alive else None

    def writer_of(self, namespace: str, drive: str) -> Writer | None:
        return None if self._lost or self._unwanted else self._mounts.writer_of(namespace, drive)

    def is_attaching(self, namespace: str, drive: str) -> bool:
        """Whether it is about to become this Drive's writer."""
        terms, since = self.given.terms, self._failing_since
        if self._lost or self._unwanted or terms.claim is None or terms.namespace != namespace:
            return False
        if self.writer_of(namespace, drive) or (since and time.monotonic() - since > _ATTACH_SECONDS):
            return False
        running = {name for name, each in self._workspaces.items() if each.container}
        return any(
            mount.drive
            and mount.drive.name == drive
            and mount.drive.grant.writable
            and mount.owner in running
            for mount in terms.mounts
        )

    def accept(self, given: assignment.Assignment, identity: tokens.Verified | None) -> None:
        first = identity is not None and self._identity is None and not self._lost
        self.given, self._identity = given, identity
        if given.terms.claim is not None:
            self.door.expect(given.terms)
        if first and given.checkpoint:
            self._saver.last = given.checkpoint
            self.door.visitors |= set(given.checkpoint.visitors)
        self._poke()

    def confirm(self) -> None:
        self.given = msgspec.structs.replace(self.given, tentative=False)
        self._wake.set()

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
        if not self._lost and not self._unwanted:
            await self._mounts.publish(
                each.directory
                for each in volumes.data(self._mounts.in_force)
                if each.drive and each.drive.state_dir == str(self._paths.journals / drive)
            )
        elif not self._released:
            raise OSError("the last writes of a pod that has stopped are still being published")

    async def checkpoint(self) -> checkpoints.Checkpoint | None:
        if self._lost or self._unwanted:
            raise OSError(f"the pod {self._lost or 'has stopped'}")
        return await self._saver.take()

    async def source_of(self, volume: str) -> pathlib.Path:
        await self._mountable.wait()
        if self._lost or self._unwanted:
            raise Unserved(f"this pod {self._lost or 'has been released'}, and will not be served again")
        for index, workspace in enumerate(self.given.terms.workspaces):
            if volume == assignment.launcher_volume(index):
                return self._paths.launcher(workspace.name)
        in_force = self._mounts.in_force
        if in_force is None or volume not in (each.directory for each in in_force.volumes):
            raise Unserved(f"this pod's Assignment has no volume {volume!r}")
        return self._paths.mount / volume

    def report(self) -> assignment.Report:
        terms, error = self.given.terms, self._error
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
            token_expires=self._identity.expires if self._identity else 0,
            applied=self._applied == terms and not self._lost,
            error=None if error is None else str(error),
            error_in="network"
            if isinstance(error, firewall.Unenforceable)
            else "checkpoint"
            if isinstance(error, Unrestored | containers.NoOverlay)
            else "mounts",
            outsiders=tuple(sorted({person.name for person in self.door.outsiders})),
            lost=self._lost,
            spent=self._spent,
            has_run=any(each.has_run for each in self._workspaces.values()),
            checkpoint=self._saver.taken,
            saving=self._saver.busy,
            released=self._released,
            ending=self._ending,
            workspaces=waiting | {name: each.report for name, each in self._workspaces.items()},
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
            except admitting.NotPermitted as error:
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

    async def _step(self) -> bool:
        if not self._lost and not self._unwanted:
            if self._mounts.worker is None:
                await self._open()
            await self._serve()
            return False
        self.door.close()
        self._mountable.set()
        if not self._released:
            with contextlib.suppress(OSError):
                await self._until_kept()
            await self._saver.finish()
            await self._mounts.give_drives_up(self.given.terms.namespace)
            self._released = True
        if self._unwanted:
            for listener in self._listeners:
                listener.cancel()
            await asyncio.to_thread(self._remove)
        return self._unwanted

    async def _open(self) -> None:
        try:
            await asyncio.to_thread(self._make_directory)
            for terms in self.given.terms.workspaces:
                self._workspaces[terms.name] = workspace = Workspace(
                    launcher.Channel(self._paths.launcher(terms.name), programs=self._node.layout.programs),
                    processes=self._processes,
                    on_container=self._poke,
                    on_progress=self._changed,
                    checkpoint=self.checkpoint,
                )
                self._listeners.append(asyncio.create_task(workspace.listen()))
            await self._mounts.open(on_change=self._worker_changed)
        except OSError as error:
            self._lose(f"could not be given its mounts ({error})")
            raise

    def _make_directory(self) -> None:
        disk.make_directories(str(self._paths.journals))
        self._paths.private_store.mkdir(parents=True)
        self._keep(self.given)

    def _keep(self, given: assignment.Assignment) -> None:
        """Enough for the next agent to say whose journals these are. It has no token and no secrets."""
        kept = msgspec.structs.replace(given, token="", secrets=())
        disk.replace_file(str(self._paths.assignment), msgspec.json.encode(kept))

    async def _serve(self) -> None:
        """What narrows comes before the secrets change, and what widens comes after."""
        given, terms, node = self.given, self.given.terms, self._node
        outsiders = self.door.outsiders
        if terms.claim is not None:
            # Beside the attaching, which does not depend on it.
            self._keeping = self._keeping or asyncio.create_task(asyncio.to_thread(self._keep, given))
            await self._saver.restore_paths(terms)
            self._saver.terms = terms
        running = {name: each.container for name, each in self._workspaces.items() if each.container}
        labels = self._identity.labels if self._identity else {}
        wanted = volumes.configuration(given, running, node, labels=labels, withhold_private=bool(outsiders))
        if self._applied != terms:
            # A renewed token alone leaves the rules as applied as they were.
            self._applied = None
        await self._route_logs([each for each in terms.workspaces if not each.logged])
        if self.door.must_end_connections(outsiders):
            await asyncio.to_thread(
                sessions.end_connections, self._processes, launchers=[each.pid for each in running.values()]
            )
            self.door.connections_ended(outsiders)
        if wanted != self._mounts.in_force or self._error:
            try:
                await self._mounts.configure(wanted)
            finally:
                self._mountable.set()
        await self._until_kept()
        await self._firewall.enforce(terms, running)
        await self._route_logs([each for each in terms.workspaces if each.logged])
        if terms.claim is None:
            self._applied = terms if len(running) == len(terms.workspaces) else None
        elif not self.given.tentative and running and all(mount.owner in running for mount in terms.mounts):
            for workspace in terms.workspaces:
                if self._workspaces[workspace.name].container == running.get(workspace.name):
                    await self._start(terms, workspace)
            self._applied = terms
            if self.given.terms == terms and not self._lost:
                self.door.open(terms)

    async def _until_kept(self) -> None:
        try:
            if self._keeping is not None:
                await self._keeping
        except OSError:
            self._keeping = None
            raise

    async def _start(self, terms: assignment.Terms, wanted: assignment.Workspace) -> None:
        workspace, last = self._workspaces[wanted.name], self._saver.last
        workspace.describe(wanted, grace_seconds=terms.grace_seconds)
        if not workspace.is_waiting:
            return
        restricted = {each.name: each.restricted for each in terms.workspaces}
        if workspace.changed_image:
            self._spent = f"had workspace {wanted.name} restart on another image"
        elif (
            workspace.has_run
            and last
            and checkpoints.is_outgrown(last, terms.required_claim.sharing, restricted)
        ):
            self._spent = f"lost the container of workspace {wanted.name}"
        else:
            own = {
                mount.path: self._paths.mount / assignment.mount_volume(index)
                for index, mount in enumerate(terms.mounts)
                if wanted.name in mount.workspaces
            }
            restore = functools.partial(self._saver.restore_root, terms, wanted.name)
            await workspace.start(wanted, restore=restore, volumes=own)

    async def _route_logs(self, workspaces: list[assignment.Workspace]) -> None:
        changed = [
            each for each in workspaces if self._workspaces[each.name].channel.mark("logged", each.logged)
        ]
        # A launcher starts its relay only when it is told to go.
        if any(self._workspaces[each.name].has_run for each in changed):
            await asyncio.to_thread(sessions.restart_relays, self._processes)

    def _remove(self) -> None:
        linux.unmount_all(self._paths.mount)
        with contextlib.suppress(FileNotFoundError):
            shutil.rmtree(self._paths.root)

    def _processes(self) -> list[int]:
        cgroup = cgroups.of_pod(layout.CGROUPS, self.uid)
        return list(cgroup.processes()) if cgroup else []

    def _worker_changed(self) -> None:
        if self._mounts.worker and not self._mounts.worker.alive and not self._unwanted:
            self._lose("lost its mounts when its worker stopped")
        self._changed()

    def _lose(self, why: str) -> None:
        if self._lost is None:
            logger.warning("Pod %s in %s %s", self.uid, self.given.terms.namespace, why)
            self._lost = why
        self.door.close()
        self._poke()

    def _poke(self) -> None:
        self._wake.set()
        self._changed()

    def _changed(self) -> None:
        self._node.on_change(self.uid)
