"""The Drives that one volume has open: the one behind it now, and replaced ones that are still closing.

Closing a writer publishes its journal, which can fail. Such a Drive stays here until a later attempt works.
"""

import functools
import time
from collections.abc import Callable

from sandgate.rules import policy
from sandgate_agent.audit.record.recorder import Recorder
from sandgate_agent.drive import api
from sandgate_agent.drive.base import errors
from sandgate_agent.drive.ops import reports
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.volume import Volume
from sandgate_agent.protocol import messages
from sandgate_agent.vfs import drive_tree
from sandgate_agent.vfs.scope import Scope
from sandgate_agent.worker.volumes import attaching


class JournalLost(errors.DriveError):
    """A dead worker's journal is damaged or gone, so writes that it acknowledged cannot be recovered."""


class OpenDrives:
    """Opens, publishes and closes a volume's Drives, without blocking the event loop."""

    def __init__(
        self,
        server: Server,
        volume: Volume,
        recorder: Recorder,
        *,
        on_commit: Callable[[], None],
        on_closed: Callable[[], None],
    ) -> None:
        """A reader calls `on_commit`, from any thread, when it has found a new commit."""
        self._server, self._volume, self._recorder = server, volume, recorder
        self._on_commit, self._on_closed = on_commit, on_closed
        self._closing: list[tuple[messages.DriveSpec, api.Drive]] = []

    async def attach(self, spec: messages.DriveSpec) -> api.Drive:
        work = functools.partial(attaching.attach, spec, on_commit=self._on_commit)
        return await self._server.loop.run_in_thread(work, on_store=True)

    async def inherit(self, spec: messages.DriveSpec, position: reports.Position | None) -> api.Drive | None:
        """Reopen a Drive that a dead worker had open. None if a writer's claim has gone."""
        work = functools.partial(attaching.inherit, spec, position, on_commit=self._on_commit)
        try:
            return await self._server.loop.run_in_thread(work, on_store=True)
        except errors.Damaged as error:
            raise JournalLost(str(error)) from error

    def make_tree(self, drive: api.Drive, scope: Scope, rules: policy.Policy) -> drive_tree.DriveTree:
        """Also connects the Drive to the resume log and to the status reports."""
        drive.observe(
            before_change=functools.partial(self._server.resume_log.before_journal_append, self._volume.slot),
            on_status=lambda: self._server.loop.spawn(self._status_changed),
        )
        return drive_tree.DriveTree(drive, scope, rules, self._recorder, self._volume.last_paths)

    def close_later(self, spec: messages.DriveSpec, drive: api.Drive) -> None:
        self._closing.append((spec, drive))

    def is_closing(self, spec: messages.DriveSpec) -> bool:
        return any(spec == each for each, _ in self._closing)

    def closing_writers(self) -> tuple[messages.DriveSpec, ...]:
        return tuple(spec for spec, _ in self._closing if spec.writable)

    async def finish_closing(self) -> None:
        while self._closing:
            await self._server.loop.run_in_thread(self._closing[0][1].close, on_store=True)
            del self._closing[0]
            self._on_closed()

    async def publish(self) -> None:
        for drive in self._all():
            for step in (drive.note_start, drive.flush):
                if pending := step():
                    await self._server.loop.run_in_thread(pending.wait, on_store=True)

    def status(self) -> messages.VolumeStatus | None:
        statuses, now = [drive.status() for drive in self._all()], time.monotonic()
        if not statuses:
            return None
        return messages.VolumeStatus(
            used_bytes=statuses[0].used_bytes,
            unpublished_bytes=sum(each.unpublished_bytes for each in statuses),
            fault=next((each.fault for each in statuses if each.fault), self._recorder.fault),
            lag_seconds=max(now - (each.unpublished_since or now) for each in statuses) // 1,
            published_ns=statuses[0].published_ns,
            journal_bytes=sum(each.journal_bytes for each in statuses),
        )

    def _all(self) -> list[api.Drive]:
        tree = self._volume.tree
        current = [tree.drive] if isinstance(tree, drive_tree.DriveTree) else []
        return current + [drive for _, drive in self._closing]

    async def _status_changed(self) -> None:
        self._server.status_changed()
