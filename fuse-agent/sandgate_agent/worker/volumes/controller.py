"""Brings one volume to the state that was asked for. Whatever can fail is done before anything changes."""

import contextlib
import functools
import logging
import time

from sandgate import names, secrets
from sandgate.rules import policy
from sandgate_agent.audit.record import recorder
from sandgate_agent.drive import api
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.ops.reports import Position
from sandgate_agent.fuse import invalidator
from sandgate_agent.fuse import server as servers
from sandgate_agent.fuse import volume as volumes
from sandgate_agent.protocol import messages, resume_entries
from sandgate_agent.vfs import drive_tree, secrets_tree
from sandgate_agent.vfs import scope as scopes
from sandgate_agent.vfs import tree as trees
from sandgate_agent.worker.volumes import attaching, mount_listener

logger = logging.getLogger(__name__)

_SECRETS = f"{secrets.DIRECTORY}/".encode()


class JournalLost(errors.DriveError):
    """What the kernel has been told can never be made good."""


class Binding:
    def __init__(
        self, server: servers.Server, directory: str, volume: volumes.Volume, log: recorder.Recorder
    ) -> None:
        self.released = False
        self._server = server
        self._directory = directory
        self._volume = volume
        self._log = log
        self._kernel = invalidator.Coherence(server, volume)
        self._spec: messages.DataVolume | messages.RunVolume | None = None
        self._inherited: resume_entries.Standing | None = None  # until it is restored
        self._kernel_is_behind = self._kernel_is_astray = self._has_old_doubts = False
        self._closing: list[tuple[messages.DriveSpec, api.Drive]] = []
        self._following = self._commit_waits = False

    async def configure(self, spec: messages.DataVolume | messages.RunVolume) -> None:
        if spec != self._spec:
            if isinstance(spec, messages.RunVolume):
                self._set_files(spec.files)
            else:
                await self._set_data(spec)
            self._become(spec)
        await self.settle()

    async def release(self) -> None:
        await self._kernel.flush()
        self._swap(trees.Tree())
        self._become(None)
        await self.settle()
        await self._close_drives()

    async def settle(self) -> None:
        """Finish what a change has left to do. After a failure, the same request takes it up again."""
        if not self._server.device.serving:
            return
        if self._has_old_doubts:
            await self._server.dispel_doubts()
            self._has_old_doubts = False
        if self._kernel_is_astray:
            await self._kernel.distrust()
            self._kernel_is_astray = False
            self._server.notebook.settle(self._volume.slot)
        if self._kernel_is_behind:
            await self._kernel.recheck()
            await self._kernel.flush()  # where no freeze held them back, stores have been made since
            self._kernel_is_behind = False
            self.record()
        await self._close_drives()

    def standing(self) -> resume_entries.Standing:
        """All that another worker needs to `restore` this volume."""
        volume, tree, spec = self._volume, self._volume.tree, self._spec
        is_run = isinstance(spec, messages.RunVolume)
        return self._inherited or resume_entries.Standing(
            volume.slot,
            self._directory,
            volume.base,
            messages.RunVolume(directory=self._directory) if is_run else spec,
            self.released,
            self._kernel_is_behind,
            tree.nodes() if is_run and isinstance(tree, secrets_tree.MemoryTree) else (),
            tree.drive.position() if isinstance(tree, drive_tree.DriveTree) else None,
            tuple(each for each, _ in self._closing if each.writable),
        )

    def record(self) -> None:
        self._server.notebook.note(self.standing())

    def inherit(self, standing: resume_entries.Standing) -> None:
        self._inherited = standing

    async def restore(self) -> None:
        """Put back the tree that `inherit` told of. After a failure it can be called again."""
        standing, volume, notebook = self._inherited, self._volume, self._server.notebook
        if standing is None:
            return
        for closing in standing.closing:
            if all(closing != each for each, _ in self._closing) and (
                drive := await self._inherit(closing, None)
            ):
                self._closing.append((closing, drive))
        volume.base, spec = standing.base, standing.spec
        if isinstance(spec, messages.DataVolume):
            volume.uid, volume.gid = spec.uid, spec.gid
            if spec.drive:
                volume.tree = await self._restore_drive(spec, spec.drive, standing)
        elif spec:
            volume.tree = files = secrets_tree.MemoryTree(self._opened)
            files.restore(standing.nodes)
            spec = messages.RunVolume(directory=spec.directory, files=files.files())
        elif standing.released:
            volume.tree = trees.Tree()
        self._spec, self.released, self._inherited = spec, standing.released, None
        self._kernel_is_behind, self._has_old_doubts = standing.kernel_is_behind, True
        if notebook.is_unsettled(volume.slot):
            notebook.unsettle(volume.slot)
            self._kernel_is_astray = True

    async def publish(self) -> None:
        for drive in self._drives():
            if pending := drive.flush():
                await self._server.runtime.wait(pending.wait, on_store=True)

    async def admit_outside(self) -> mount_listener.Outside | None:
        """For a request of the file API, if this volume has a Drive's writer behind it."""

        def witness() -> mount_listener.Outside | None:
            tree = self._volume.tree
            if isinstance(tree, drive_tree.DriveTree) and tree.drive.writable:
                return mount_listener.Outside(self._server, self._volume, tree)
            return None

        return await invalidator.Patience(self._server).ask(witness)

    def status(self) -> messages.VolumeStatus | None:
        reports, now = [drive.status() for drive in self._drives()], time.monotonic()
        if not reports:
            return None
        return messages.VolumeStatus(
            used_bytes=reports[0].used_bytes,
            unpublished_bytes=sum(report.unpublished_bytes for report in reports),
            fault=next((report.fault for report in reports if report.fault), self._log.fault),
            lag_seconds=max(now - (report.unpublished_since or now) for report in reports) // 1,
            journal_bytes=sum(report.journal_bytes for report in reports),
        )

    def _drives(self) -> list[api.Drive]:
        tree = self._volume.tree
        present = [tree.drive] if isinstance(tree, drive_tree.DriveTree) else []
        return present + [drive for _, drive in self._closing]

    def _become(self, spec: messages.DataVolume | messages.RunVolume | None) -> None:
        had_secrets = isinstance(self._spec, messages.RunVolume)
        self._spec, self.released = spec, spec is None
        if had_secrets:
            self._server.notebook.rewrite()  # so that none which is revoked stays in the ledger
        else:
            self.record()

    async def _inherit(self, spec: messages.DriveSpec, position: Position | None) -> api.Drive | None:
        work = functools.partial(attaching.inherit, spec, position, on_commit=self._on_commit)
        try:
            return await self._server.runtime.wait(work, on_store=True)
        except errors.Damaged as error:
            raise JournalLost(str(error)) from error

    async def _restore_drive(
        self, spec: messages.DataVolume, wanted: messages.DriveSpec, standing: resume_entries.Standing
    ) -> drive_tree.DriveTree:
        server, volume = self._server, self._volume
        rules = policy.Policy(spec.layers, mount_path=spec.mount_path)
        drive = await self._inherit(wanted, standing.position)
        if drive is None:
            raise JournalLost(f"the journal of Drive {wanted.name} has gone from {wanted.state_dir}")
        server.notebook.judge(volume.slot, drive.replayed_to())
        tree = self._tree_of(drive, scopes.parse(wanted.scope), rules)
        tree.syncs_to_store = wanted.durability == "Store"
        files = (each.ino for each in server.handles.open.values() if not each.directory)
        tree.take_up(
            is_cached=lambda number: volume.ino(number) in server.cache.inodes,
            open_files=[at[1] for ino in files if volume.owns(ino) and (at := server.locate_if_current(ino))],
        )
        return tree

    def _tree_of(self, drive: api.Drive, scope: scopes.Scope, rules: policy.Policy) -> drive_tree.DriveTree:
        drive.observe(
            before_change=functools.partial(self._server.notebook.changing, self._volume.slot),
            on_status=lambda: self._server.runtime.spawn(self._stir),
        )
        return drive_tree.DriveTree(drive, scope, rules, self._log, self._volume.last_paths)

    async def _stir(self) -> None:
        self._server.stir()

    def _set_files(self, files: dict[str, bytes]) -> None:
        old = self._volume.tree
        tree = (
            old
            if isinstance(self._spec, messages.RunVolume) and isinstance(old, secrets_tree.MemoryTree)
            else secrets_tree.MemoryTree(self._opened)
        )
        tree.replace(files, in_use=lambda number: self._volume.ino(number) in self._server.cache.inodes)
        if tree is not old:
            self._swap(tree)
        self._kernel_is_behind = True

    def _opened(self, path: bytes, caller: trees.Caller) -> None:
        if self._log.wants_reads or (self._log.wants_writes and path.startswith(_SECRETS)):
            whole = b"%s/%s" % (names.RUN_PATH.encode(), path)
            self._log.record("read", whole, policy.UNRESTRICTED, caller, allowed=True)

    async def _set_data(self, spec: messages.DataVolume) -> None:
        try:
            rules = policy.Policy(spec.layers, mount_path=spec.mount_path)
        except policy.InvalidRules as error:
            self._log.record_rules(spec.mount_path, spec.layers, error=str(error))
            raise
        old = self._spec if isinstance(self._spec, messages.DataVolume) else None
        tree = self._volume.tree
        same_drive = old is not None and _identity(old.drive) == _identity(spec.drive)
        if spec.drive is None:
            if not same_drive:
                await self._kernel.flush()
                self._swap(secrets_tree.MemoryTree())
        elif not (same_drive and isinstance(tree, drive_tree.DriveTree)):
            await self._attach(spec, spec.drive, rules, None)
        elif tree.scope != scopes.parse(spec.drive.scope):
            await self._attach(spec, spec.drive, rules, tree.drive)
        elif old and (old.layers, old.mount_path) != (spec.layers, spec.mount_path):
            await self._kernel.flush()  # stores made so far were made under the old rules
            tree.enforce(rules)
            self._kernel_is_behind = True

        if spec.drive and isinstance(tree := self._volume.tree, drive_tree.DriveTree):
            tree.drive.configure(quota=spec.drive.quota, durability=spec.drive.durability)
            tree.syncs_to_store = spec.drive.durability == "Store"
        if (self._volume.uid, self._volume.gid) != (spec.uid, spec.gid):
            self._volume.uid, self._volume.gid = spec.uid, spec.gid
            self._kernel_is_behind = True
        if spec.layers != (old.layers if old else ()):
            self._log.record_rules(spec.mount_path, spec.layers)

    async def _attach(
        self,
        spec: messages.DataVolume,
        wanted: messages.DriveSpec,
        rules: policy.Policy,
        held: api.Drive | None,
    ) -> None:
        scope, wait = scopes.parse(wanted.scope), self._server.runtime.wait
        await self._close_drives()  # one of them may be this Drive, or hold its state directory
        drive = held or await wait(
            functools.partial(attaching.attach, wanted, on_commit=self._on_commit), on_store=True
        )
        try:
            if scope:
                await wait(lambda: scopes.prepare(drive, scope, uid=spec.uid, gid=spec.gid), on_store=True)
            await self._kernel.flush()
            self._swap(self._tree_of(drive, scope, rules))
        except Exception:
            if drive is not held:
                self._closing.append((wanted, drive))
                with contextlib.suppress(errors.DriveError):  # the next request tries again
                    await self._close_drives()
            raise
        if not drive.writable:
            self._on_commit()  # in case one was announced before the tree was in place

    def _swap(self, tree: trees.Tree) -> None:
        old = self._volume.tree
        self._volume.swap(tree, cached=iter(self._server.cache.inodes))
        self._kernel_is_behind = True
        if isinstance(old, drive_tree.DriveTree):
            old.let_go()
            if not (isinstance(tree, drive_tree.DriveTree) and tree.drive is old.drive):
                assert isinstance(self._spec, messages.DataVolume)
                assert self._spec.drive is not None
                self._closing.append((self._spec.drive, old.drive))

    async def _close_drives(self) -> None:
        while self._closing:
            await self._server.runtime.wait(self._closing[0][1].close, on_store=True)
            del self._closing[0]
            self.record()

    def _on_commit(self) -> None:
        self._server.runtime.spawn(self._follow)

    async def _follow(self) -> None:
        self._commit_waits = True
        if self._following or not self._server.device.serving:  # the reader announces it again
            return
        self._following = True
        try:
            while self._commit_waits:
                self._commit_waits = False
                if isinstance(tree := self._volume.tree, drive_tree.DriveTree):
                    await self._kernel.follow(tree, on_advance=self.record)
                    self._server.notebook.tidy()
                    self._server.stir()
        except Exception:
            logger.exception("Cannot follow a commit")
        finally:
            self._following = False


def _identity(spec: messages.DriveSpec | None) -> tuple[object, ...] | None:
    return (spec.store_url, spec.namespace, spec.name, spec.writable, spec.state_dir) if spec else None
