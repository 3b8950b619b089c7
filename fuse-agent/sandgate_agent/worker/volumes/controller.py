"""Applies a volume's spec. Whatever can fail is done before anything changes."""

import contextlib

from msgspec.structs import replace

from sandgate.rules import policy
from sandgate_agent.audit.record.recorder import Recorder
from sandgate_agent.drive import api
from sandgate_agent.drive.base import errors
from sandgate_agent.fuse import invalidator, watch_events
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.volume import Volume
from sandgate_agent.protocol import messages, resume_entries
from sandgate_agent.vfs import drive_tree, secrets_tree
from sandgate_agent.vfs import scope as scopes
from sandgate_agent.vfs.tree import Tree
from sandgate_agent.worker.volumes import advising, open_drives, reader_updates, restoring
from sandgate_agent.worker.volumes.mount_listener import MountListener


class VolumeController:
    """Decides which tree is behind one volume, and under which rules."""

    def __init__(
        self, server: Server, directory: str, volume: Volume, recorder: Recorder, events: watch_events.Events
    ) -> None:
        self.released = False
        self._server = server
        self._directory = directory
        self._volume = volume
        self._recorder, self._events = recorder, events
        self._adviser = advising.Adviser(server)
        self._invalidator = invalidator.Invalidator(server, volume)
        self._updater = reader_updates.ReaderUpdater(server, volume, events, on_advance=self.save_state)
        self.drives = open_drives.OpenDrives(
            server, volume, recorder, on_commit=self._updater.update_soon, on_closed=self.save_state
        )
        self._spec: messages.VolumeSpec | None = None
        self._inherited: resume_entries.VolumeState | None = None  # until it is restored
        # What `finish_changes` still has to do about the kernel's cache.
        self._may_have_stale_names = self._needs_full_invalidation = self._needs_recheck = False

    async def configure(self, spec: messages.VolumeSpec) -> None:
        if spec != self._spec:
            if isinstance(spec, messages.RunVolume):
                self._apply_run_files(spec.files)
            else:
                await self._apply_data_volume(spec)
            self._save_spec(spec)
        await self.finish_changes()
        if isinstance(spec, messages.DataVolume):
            self._adviser.follow(self._volume.tree, spec)

    def status(self) -> messages.VolumeStatus | None:
        found = self.drives.status()
        return found and replace(found, advice=self._adviser.advice)

    async def publish(self) -> None:
        """Return once all that has been written is in the store, also what was stored through a mapping."""
        await self._invalidator.flush_mappings()
        await self.drives.publish()

    async def release(self) -> None:
        await self._invalidator.flush_mappings()
        self._replace_tree(Tree())
        self._save_spec(None)
        await self.finish_changes()
        await self.drives.finish_closing()

    async def finish_changes(self) -> None:
        """Update the kernel's cache, and close replaced Drives. After a failure it can be called again."""
        if not self._server.device.serving:
            return
        if self._may_have_stale_names:
            await self._server.invalidate_stale_names()
            self._may_have_stale_names = False
        if self._needs_full_invalidation:
            await self._invalidator.invalidate_all()
            self._needs_full_invalidation = False
            self._server.resume_log.end_unseen_change(self._volume.slot)
        if self._needs_recheck:
            if self._server.caches_writes:
                await self._invalidator.flush_mappings()  # from which on a forbidden write fails
            await self._invalidator.recheck()
            # A pod that was not frozen may have written to its mappings since the first flush.
            await self._invalidator.flush_mappings()
            if isinstance(tree := self._volume.tree, drive_tree.DriveTree):
                tree.late_writers.clear()
            self._needs_recheck = False
            self.save_state()
        await self.drives.finish_closing()

    def state(self) -> resume_entries.VolumeState:
        """All that another worker needs to `restore` this volume."""
        volume, tree, spec = self._volume, self._volume.tree, self._spec
        is_run = isinstance(spec, messages.RunVolume)
        return self._inherited or resume_entries.VolumeState(
            slot=volume.slot,
            directory=self._directory,
            ino_base=volume.ino_base,
            spec=messages.RunVolume(directory=self._directory) if is_run else spec,
            released=self.released,
            needs_recheck=self._needs_recheck,
            nodes=tree.nodes() if is_run and isinstance(tree, secrets_tree.SecretsTree) else (),
            position=tree.drive.position() if isinstance(tree, drive_tree.DriveTree) else None,
            closing=self.drives.closing_writers(),
        )

    def save_state(self) -> None:
        self._server.resume_log.append(self.state())

    def inherit(self, saved: resume_entries.VolumeState) -> None:
        """Keep a dead worker's state for `restore`."""
        self._inherited = saved

    async def restore(self) -> None:
        """Put back the inherited tree. After a failure it can be called again."""
        saved, slot, resume_log = self._inherited, self._volume.slot, self._server.resume_log
        if saved is None:
            return
        self._spec = await restoring.restore(saved, self._server, self._volume, self.drives, self._recorder)
        self.released, self._inherited = saved.released, None
        self._needs_recheck, self._may_have_stale_names = saved.needs_recheck, True
        if resume_log.has_unseen_change(slot):
            resume_log.begin_unseen_change(slot)  # this worker now has to end it
            self._needs_full_invalidation = True

    async def mount_listener(self) -> MountListener | None:
        """A listener for one request of the file API, or None unless this volume writes a Drive."""

        def make() -> MountListener | None:
            tree = self._volume.tree
            if isinstance(tree, drive_tree.DriveTree) and tree.drive.writable:
                return MountListener(self._server, self._volume, tree, self._events)
            return None

        return await invalidator.StoreWaiter(self._server).attempt(make)

    def _save_spec(self, spec: messages.VolumeSpec | None) -> None:
        had_secrets = isinstance(self._spec, messages.RunVolume)
        self._spec, self.released = spec, spec is None
        if had_secrets:
            self._server.resume_log.compact()  # so that no revoked secret stays in the resume log
        else:
            self.save_state()

    def _apply_run_files(self, files: dict[str, bytes]) -> None:
        old = self._volume.tree
        tree = (
            old
            if isinstance(self._spec, messages.RunVolume) and isinstance(old, secrets_tree.SecretsTree)
            else secrets_tree.audited(self._recorder)
        )
        tree.replace(
            files, in_use=lambda number: self._volume.kernel_ino(number) in self._server.cache.inodes
        )
        if tree is not old:
            self._replace_tree(tree)
        self._needs_recheck = True

    async def _apply_data_volume(self, spec: messages.DataVolume) -> None:
        try:
            rules = policy.Policy(spec.layers, mount_path=spec.mount_path)
        except policy.InvalidRules as error:
            self._recorder.record_rules(spec.mount_path, spec.layers, error=str(error))
            raise
        old = self._spec if isinstance(self._spec, messages.DataVolume) else None
        tree = self._volume.tree
        same_drive = old is not None and _identity(old.drive) == _identity(spec.drive)
        if spec.drive is None:
            if not same_drive:
                await self._invalidator.flush_mappings()
                self._replace_tree(secrets_tree.SecretsTree())  # empty and read-only
        elif not (same_drive and isinstance(tree, drive_tree.DriveTree)):
            await self._attach(spec, spec.drive, rules, None)
        elif tree.scope != scopes.parse(spec.drive.scope):
            await self._attach(spec, spec.drive, rules, tree.drive)
        elif old and (old.layers, old.mount_path) != (spec.layers, spec.mount_path):
            await self._invalidator.flush_mappings()  # the writes so far were made under the old rules
            self._note_late_writers(tree)
            tree.enforce(rules)
            self._needs_recheck = True

        if spec.drive and isinstance(tree := self._volume.tree, drive_tree.DriveTree):
            tree.drive.configure(quota=spec.drive.quota, durability=spec.drive.durability)
            tree.syncs_to_store = spec.drive.durability == "Store"
        if (self._volume.uid, self._volume.gid) != (spec.uid, spec.gid):
            self._volume.uid, self._volume.gid = spec.uid, spec.gid
            self._needs_recheck = True
        if spec.layers != (old.layers if old else ()):
            self._recorder.record_rules(spec.mount_path, spec.layers)

    def _note_late_writers(self, tree: drive_tree.DriveTree) -> None:
        """Until the kernel has heard of new rules, it goes on accepting writes. Those must not be lost."""
        for ino in filter(
            self._volume.owns, self._server.handles.writers if self._server.caches_writes else ()
        ):
            with contextlib.suppress(errors.DriveError, errors.WouldBlock):
                if tree.may_write(number := self._volume.tree_number(ino)):
                    tree.late_writers.add(number)

    async def _attach(
        self,
        spec: messages.DataVolume,
        wanted: messages.DriveSpec,
        rules: policy.Policy,
        already_open: api.Drive | None,
    ) -> None:
        scope = scopes.parse(wanted.scope)
        await self.drives.finish_closing()  # one of them may be this Drive, or hold its state directory
        drive = already_open or await self.drives.attach(wanted)
        try:
            if scope:
                await self._server.loop.run_in_thread(
                    lambda: scopes.prepare(drive, scope, uid=spec.uid, gid=spec.gid), on_store=True
                )
            await self._invalidator.flush_mappings()
            self._replace_tree(self.drives.make_tree(drive, scope, rules))
        except Exception:
            if drive is not already_open:
                self.drives.close_later(wanted, drive)
                with contextlib.suppress(errors.DriveError):  # the next request tries again
                    await self.drives.finish_closing()
            raise
        if not drive.writable:
            self._updater.update_soon()  # a commit may have been announced before the tree was in place

    def _replace_tree(self, tree: Tree) -> None:
        old = self._volume.tree
        self._volume.replace_tree(tree, cached=iter(self._server.cache.inodes))
        self._needs_recheck = True
        if isinstance(old, drive_tree.DriveTree):
            old.release_holds()
            if not (isinstance(tree, drive_tree.DriveTree) and tree.drive is old.drive):
                assert isinstance(self._spec, messages.DataVolume)
                assert self._spec.drive is not None
                self.drives.close_later(self._spec.drive, old.drive)


def _identity(spec: messages.DriveSpec | None) -> tuple[object, ...] | None:
    """The fields that cannot change while a Drive stays open."""
    return (spec.store_url, spec.namespace, spec.name, spec.writable, spec.state_dir) if spec else None
