"""Applies the agent's requests to one FUSE connection and its volumes."""

import contextlib
import functools
import logging
import os
from collections.abc import Awaitable, Iterator, Mapping, Sequence

from sandgate_agent.audit.record import recorder
from sandgate_agent.drive.base import errors
from sandgate_agent.fuse import volume as volumes
from sandgate_agent.fuse import watch_events, write_cache
from sandgate_agent.fuse.server import Server
from sandgate_agent.fuse.transport import event_loop
from sandgate_agent.protocol import messages, resume_entries
from sandgate_agent.protocol.resume_log import ResumeLog
from sandgate_agent.vfs import grants, scope, secrets_tree
from sandgate_agent.worker.volumes import attaching, controller, mount_listener, open_drives

AUDIT_MERGE_SECONDS = 1.0
_VOLUME_KINDS = messages.DataVolume, messages.RunVolume

logger = logging.getLogger(__name__)


class Connection:
    """Owns the FUSE server's state, the audit recorder, and a controller for each volume."""

    def __init__(
        self, loop: event_loop.EventLoop, resume_log: ResumeLog, *, single_volume: bool = False
    ) -> None:
        """With `single_volume`, that volume is the connection's root instead of a directory in it."""
        self.server = Server(loop, resume_log)
        self.recorder = recorder.Recorder(request_flush=self._flush_audit_soon, on_count=resume_log.append)
        self._loop = loop
        self._events = watch_events.Events(self.server)
        self._root = volumes.ConnectionRoot()
        self._controllers: dict[str, controller.VolumeController] = {}
        self._flush_is_due = self._is_warm = False
        self._slots = 1 if single_volume else volumes.SLOTS
        if not single_volume:
            self.server.volumes.append(volumes.Volume(0, self._root, resume_log.append))

    def set_features(self, features: messages.Features) -> None:
        """Call before the first request is answered."""
        self.server.allows_idmap = messages.Features.IDMAP in features
        self.server.caches_writes = messages.Features.WRITE_CACHE in features
        if self.server.caches_writes:
            self._loop.spawn(lambda: write_cache.keep_flushing(self.server))

    async def handle(self, request: messages.Request, *, resuming: bool = False) -> messages.Done:
        """While `resuming`, a volume that an earlier worker released stays so."""
        if isinstance(request, messages.Configure):
            self.recorder.configure(request.audit)
            self._events.watchers = request.watchers
            self.server.mount_path = request.watchers.mount if request.watchers else None
            failures = await self._configure_all(request.volumes, resuming=resuming)
            if url := request.expected_store:
                scratch, self._is_warm = None if self._is_warm else request.scratch_dir, True
                self._loop.spawn(lambda: self._warm_up(url, scratch))
        elif isinstance(request, messages.Flush):
            failures = {request.directory: await _error_of(self._publish(request.directory))}
        else:
            failures = {name: await _error_of(each.release()) for name, each in self._controllers.items()}
            self.recorder.flush()
        return _done(failures)

    async def configure(self, spec: messages.VolumeSpec, *, resuming: bool = False) -> None:
        volume = self._controller_for(spec.directory)
        await (volume.finish_changes() if resuming and volume.released else volume.configure(spec))

    def replay(self, saved: resume_entries.VolumeState) -> None:
        (self._controllers.get(saved.directory) or self._add(saved.directory)).inherit(saved)

    def saved_states(self) -> Iterator[resume_entries.VolumeState]:
        return (each.state() for each in self._controllers.values())

    async def restore(self) -> messages.Done:
        """Put back what was behind each volume when the last worker ended. Raises `JournalLost`."""
        failures = {name: await _error_of(each.restore()) for name, each in self._controllers.items()}
        for failure in failures.values():
            if isinstance(failure, open_drives.JournalLost):
                raise failure
        return _done(failures)

    async def finish_changes(self) -> messages.Done:
        """Do what had to wait until requests were being answered."""
        return _done(
            {name: await _error_of(each.finish_changes()) for name, each in self._controllers.items()}
        )

    async def mount_listener(self, directory: str) -> mount_listener.MountListener | None:
        return await self._controllers[directory].mount_listener() if directory in self._controllers else None

    def status(self) -> messages.Status:
        found = {name: status for name, each in self._controllers.items() if (status := each.status())}
        return messages.Status(volumes=found, requests=self.server.requests)

    async def _configure_all(
        self, specs: Sequence[messages.VolumeSpec], *, resuming: bool
    ) -> dict[str, Exception | None]:
        failures = dict[str, Exception | None]()
        for spec in specs:  # slots are assigned in this order
            failures[spec.directory] = None
            with contextlib.suppress(ValueError):  # `configure` raises it again below
                self._controller_for(spec.directory)

        async def configure(kind: type) -> None:
            for spec in (each for each in specs if isinstance(each, kind)):
                failures[spec.directory] = await _error_of(self.configure(spec, resuming=resuming))

        # The two kinds run side by side, so that secrets do not wait for the store.
        await self._loop.run_all(*(functools.partial(configure, each) for each in _VOLUME_KINDS))
        return failures

    def _controller_for(self, directory: str) -> controller.VolumeController:
        if directory not in self._controllers:
            self._add(directory).save_state()
        return self._controllers[directory]

    async def _warm_up(self, url: str, scratch: str | None) -> None:
        """A store client's first request costs three times a later one. Errors are left for the attach."""
        if scratch:
            await _error_of(self._loop.run_in_thread(lambda: attaching.warm_up(scratch), on_store=False))
        await _error_of(
            self._loop.run_in_thread(lambda: attaching.open_store(url).get("absent"), on_store=True)
        )

    async def _publish(self, directory: str) -> None:
        if directory not in self._controllers:
            raise ValueError(f"directory {directory!r} is not a volume of this connection")
        await self._controllers[directory].publish()

    def _add(self, directory: str) -> controller.VolumeController:
        name, slot = os.fsencode(directory), len(self.server.volumes)
        if not scope.is_name(name):
            raise ValueError(f"directory {directory!r} is not a file name; use one without a slash")
        if slot >= self._slots:
            raise ValueError(f"a connection serves at most {len(self._controllers)} volumes; declare fewer")
        volume = self._root.volumes[name] = volumes.Volume(
            slot, secrets_tree.SecretsTree(), self.server.resume_log.append
        )
        volume.directory = directory
        self.server.volumes.append(volume)
        self._controllers[directory] = controller.VolumeController(
            self.server, directory, volume, self.recorder, self._events
        )
        return self._controllers[directory]

    def _flush_audit_soon(self) -> None:
        if not self._flush_is_due:
            self._flush_is_due = True
            self._loop.spawn(self._flush_audit)

    async def _flush_audit(self) -> None:
        await self._loop.sleep(AUDIT_MERGE_SECONDS)
        self._flush_is_due = False
        self.recorder.flush()
        self.server.status_changed()


def _done(failures: Mapping[str, Exception | None]) -> messages.Done:
    return messages.Done(
        errors={name: str(failure) or repr(failure) for name, failure in failures.items() if failure},
        refused=tuple(name for name, failure in failures.items() if isinstance(failure, grants.NotPermitted)),
    )


async def _error_of(work: Awaitable[object]) -> Exception | None:
    try:
        await work
    except (errors.DriveError, ValueError, OSError) as error:
        return error
    except Exception as error:
        logger.exception("A volume failed unexpectedly")
        return RuntimeError(f"internal error: {error!r}")
    return None
