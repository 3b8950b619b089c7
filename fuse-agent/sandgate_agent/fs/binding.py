"""Brings one volume to the state that was asked for. Whatever can fail is done before anything changes."""

import contextlib
import functools
import logging
import time
from collections.abc import Callable

from sandgate import names, secrets
from sandgate.rules import policy
from sandgate_agent.drive import api, catalog, errors, opening, options
from sandgate_agent.drive import store as stores
from sandgate_agent.fs import admitting, audit, clock, coherence, drivetree, memory, outside, protocol
from sandgate_agent.fs import scope as scopes
from sandgate_agent.fs import server as servers
from sandgate_agent.fs import tree as trees
from sandgate_agent.fs import volume as volumes

logger = logging.getLogger(__name__)

_SECRETS = f"{secrets.DIRECTORY}/".encode()


@functools.cache
def reach(store_url: str) -> stores.Store:
    """Making a client takes longer than attaching does, so a worker keeps its own."""
    return stores.open_store(store_url)


def attach(spec: protocol.DriveSpec, *, on_commit: Callable[[], None]) -> api.Drive:
    store = reach(spec.store_url)
    settings = options.Options(
        store_url=spec.store_url,
        namespace=spec.namespace,
        name=spec.name,
        state_dir=spec.state_dir,
        cache_dir=spec.cache_dir,
        cache_limit=spec.cache_limit,
        journal_limit=spec.journal_limit,
        writable=spec.writable,
        holder=spec.holder,
        take_over=spec.take_over,
        disk_reserve=spec.disk_reserve,
        private=spec.private,
        quota=spec.quota,
        durability=spec.durability,
    )
    require = functools.partial(admitting.require, spec)
    open_drive = functools.partial(
        opening.open_drive, settings, on_commit=on_commit, store=store, admit=require
    )
    try:
        drive = open_drive()
    except errors.DriveNotFound:
        require(None)
        catalog.create(store, spec.namespace, spec.name)
        drive = open_drive()
    drive.clock = clock.now
    return drive


class Binding:
    def __init__(self, server: servers.Server, volume: volumes.Volume, log: audit.Log) -> None:
        self._server = server
        self._volume = volume
        self._log = log
        self._kernel = coherence.Coherence(server, volume)
        self._spec: protocol.DataVolume | protocol.RunVolume | None = None
        self._kernel_is_behind = False
        self._closing: list[api.Drive] = []
        self._following = self._commit_waits = False

    async def configure(self, spec: protocol.DataVolume | protocol.RunVolume) -> None:
        if spec != self._spec:
            if isinstance(spec, protocol.RunVolume):
                self._set_files(spec.files)
            else:
                await self._set_data(spec)
            self._spec = spec
        await self._settle()

    async def release(self) -> None:
        await self._kernel.flush()
        self._swap(trees.Tree())
        self._spec = None
        await self._settle()

    async def publish(self) -> None:
        for drive in self._drives():
            if pending := drive.flush():
                await self._server.runtime.wait(pending.wait, on_store=True)

    async def admit_outside(self) -> outside.Outside | None:
        """For a request of the file API, if this volume has a Drive's writer behind it."""

        def witness() -> outside.Outside | None:
            tree = self._volume.tree
            if isinstance(tree, drivetree.DriveTree) and tree.drive.writable:
                return outside.Outside(self._server, self._volume, tree)
            return None

        return await coherence.Patience(self._server).ask(witness)

    def status(self) -> protocol.VolumeStatus | None:
        drives = self._drives()
        if not drives:
            return None
        reports, now = [drive.status() for drive in drives], time.monotonic()
        return protocol.VolumeStatus(
            used_bytes=reports[0].used_bytes,
            unpublished_bytes=sum(report.unpublished_bytes for report in reports),
            fault=next((report.fault for report in reports if report.fault), self._log.fault),
            lag_seconds=max(now - (report.unpublished_since or now) for report in reports) // 1,
            journal_bytes=sum(report.journal_bytes for report in reports),
        )

    def _drives(self) -> list[api.Drive]:
        tree = self._volume.tree
        return [*([tree.drive] if isinstance(tree, drivetree.DriveTree) else ()), *self._closing]

    def _set_files(self, files: dict[str, bytes]) -> None:
        old = self._volume.tree
        tree = (
            old
            if isinstance(self._spec, protocol.RunVolume) and isinstance(old, memory.MemoryTree)
            else memory.MemoryTree(self._opened)
        )
        tree.replace(files, in_use=lambda number: self._volume.ino(number) in self._server.cache.inodes)
        if tree is not old:
            self._swap(tree)
        self._kernel_is_behind = True

    def _opened(self, path: bytes, caller: trees.Caller) -> None:
        if self._log.wants_reads or (self._log.wants_writes and path.startswith(_SECRETS)):
            whole, who = b"%s/%s" % (names.RUN_PATH.encode(), path), audit.Caller(caller.uid, caller.pid)
            self._log.record("read", whole, policy.UNRESTRICTED, who, allowed=True)

    async def _set_data(self, spec: protocol.DataVolume) -> None:
        try:
            rules = policy.Policy(spec.layers, mount_path=spec.mount_path)
        except policy.InvalidRules as error:
            self._log.record_rules(spec.mount_path, spec.layers, error=str(error))
            raise
        old = self._spec if isinstance(self._spec, protocol.DataVolume) else None
        tree = self._volume.tree
        same_drive = old is not None and _identity(old.drive) == _identity(spec.drive)
        if spec.drive is None:
            if not same_drive:
                await self._kernel.flush()
                self._swap(memory.MemoryTree())
        elif not (same_drive and isinstance(tree, drivetree.DriveTree)):
            await self._attach(spec, spec.drive, rules, None)
        elif tree.scope != scopes.parse(spec.drive.scope):
            await self._attach(spec, spec.drive, rules, tree.drive)
        elif old and (old.layers, old.mount_path) != (spec.layers, spec.mount_path):
            await self._kernel.flush()  # stores made so far were made under the old rules
            tree.enforce(rules)
            self._kernel_is_behind = True

        if spec.drive and isinstance(tree := self._volume.tree, drivetree.DriveTree):
            tree.drive.configure(quota=spec.drive.quota, durability=spec.drive.durability)
            tree.syncs_to_store = spec.drive.durability == "Store"
        if (self._volume.uid, self._volume.gid) != (spec.uid, spec.gid):
            self._volume.uid, self._volume.gid = spec.uid, spec.gid
            self._kernel_is_behind = True
        if spec.layers != (old.layers if old else ()):
            self._log.record_rules(spec.mount_path, spec.layers)

    async def _attach(
        self,
        spec: protocol.DataVolume,
        wanted: protocol.DriveSpec,
        rules: policy.Policy,
        held: api.Drive | None,
    ) -> None:
        scope, wait = scopes.parse(wanted.scope), self._server.runtime.wait
        await self._close_drives()  # one of them may be this Drive, or hold its state directory
        drive = held or await wait(
            functools.partial(attach, wanted, on_commit=self._on_commit), on_store=True
        )
        try:
            await wait(lambda: scopes.prepare(drive, scope, uid=spec.uid, gid=spec.gid), on_store=True)
            await self._kernel.flush()
            self._swap(drivetree.DriveTree(drive, scope, rules, self._log))
        except Exception:
            if drive is not held:
                self._closing.append(drive)
                with contextlib.suppress(errors.DriveError):  # the next request tries again
                    await self._close_drives()
            raise
        if not drive.writable:
            self._on_commit()  # in case one was announced before the tree was in place

    def _swap(self, tree: trees.Tree) -> None:
        old = self._volume.tree
        self._volume.swap(tree, cached=iter(self._server.cache.inodes))
        self._kernel_is_behind = True
        if isinstance(old, drivetree.DriveTree):
            old.let_go()
            if not (isinstance(tree, drivetree.DriveTree) and tree.drive is old.drive):
                self._closing.append(old.drive)

    async def _settle(self) -> None:
        """Finish what a change has left to do. After a failure, the same request takes it up again."""
        if self._kernel_is_behind:
            await self._kernel.recheck()
            await self._kernel.flush()  # where no freeze held them back, stores have been made since
            self._kernel_is_behind = False
        await self._close_drives()

    async def _close_drives(self) -> None:
        while self._closing:
            await self._server.runtime.wait(self._closing[0].close, on_store=True)
            del self._closing[0]

    def _on_commit(self) -> None:
        self._server.runtime.spawn(self._follow)

    async def _follow(self) -> None:
        self._commit_waits = True
        if self._following:
            return
        self._following = True
        try:
            while self._commit_waits:
                self._commit_waits = False
                if isinstance(tree := self._volume.tree, drivetree.DriveTree):
                    await self._kernel.follow(tree)
        except Exception:
            logger.exception("Cannot follow a commit")
        finally:
            self._following = False


def _identity(spec: protocol.DriveSpec | None) -> tuple[object, ...] | None:
    return (spec.store_url, spec.namespace, spec.name, spec.writable, spec.state_dir) if spec else None
