"""One FUSE connection and its volumes, as the worker protocol sees them."""

import contextlib
import functools
import logging
import os
from collections.abc import Awaitable, Iterator, Mapping, Sequence

from sandgate_agent.audit.record import recorder
from sandgate_agent.drive.base import errors
from sandgate_agent.fuse import server as servers
from sandgate_agent.fuse import volume as volumes
from sandgate_agent.fuse.transport import runtime as runtimes
from sandgate_agent.protocol import messages, resume_entries, resume_log
from sandgate_agent.vfs import grants, scope, secrets_tree
from sandgate_agent.worker.volumes import attaching, controller, mount_listener

AUDIT_MERGE_SECONDS = 1.0
_KINDS = messages.DataVolume, messages.RunVolume

logger = logging.getLogger(__name__)


class Connection:
    def __init__(
        self, runtime: runtimes.Runtime, notebook: resume_log.Notebook, *, single_volume: bool = False
    ) -> None:
        """With `single_volume`, that volume is the connection's root instead of a directory in it."""
        self.server = servers.Server(runtime, notebook)
        self.log = recorder.Recorder(request_flush=self._flush_log_soon, on_count=notebook.note)
        self._runtime = runtime
        self._index = volumes.Index()
        self._bindings: dict[str, controller.Binding] = {}
        self._flush_is_due = self._has_rehearsed = False
        self._slots = 1 if single_volume else volumes.SLOTS
        if not single_volume:
            self.server.volumes.append(volumes.Volume(0, self._index, notebook.note))

    async def handle(self, request: messages.Request, *, resuming: bool = False) -> messages.Done:
        """While `resuming`, a volume that an earlier worker released stays so."""
        if isinstance(request, messages.Configure):
            self.log.configure(request.audit)
            faults = await self._configure_all(request.volumes, resuming=resuming)
            if url := request.expected_store:
                scratch, self._has_rehearsed = None if self._has_rehearsed else request.scratch_dir, True
                self._runtime.spawn(lambda: self._get_ready_for(url, scratch))
        elif isinstance(request, messages.Flush):
            faults = {request.directory: await _fault_of(self._publish(request.directory))}
        else:
            faults = {name: await _fault_of(bound.release()) for name, bound in self._bindings.items()}
            self.log.flush()
        return _done(faults)

    async def configure(
        self, spec: messages.DataVolume | messages.RunVolume, *, resuming: bool = False
    ) -> None:
        bound = self._bound(spec.directory)
        await (bound.settle() if resuming and bound.released else bound.configure(spec))

    def replay(self, standing: resume_entries.Standing) -> None:
        (self._bindings.get(standing.directory) or self._add(standing.directory)).inherit(standing)

    def standings(self) -> Iterator[resume_entries.Standing]:
        return (bound.standing() for bound in self._bindings.values())

    async def restore(self) -> messages.Done:
        """Put back what was behind each volume when the last worker ended. Raises `binding.JournalLost`."""
        faults = {name: await _fault_of(bound.restore()) for name, bound in self._bindings.items()}
        for fault in faults.values():
            if isinstance(fault, controller.JournalLost):
                raise fault
        return _done(faults)

    async def settle(self) -> messages.Done:
        """Do what had to wait until requests were being answered."""
        return _done({name: await _fault_of(bound.settle()) for name, bound in self._bindings.items()})

    async def admit_outside(self, directory: str) -> mount_listener.Outside | None:
        return await self._bindings[directory].admit_outside() if directory in self._bindings else None

    def status(self) -> messages.Status:
        found = {name: status for name, bound in self._bindings.items() if (status := bound.status())}
        return messages.Status(volumes=found, requests=self.server.requests)

    async def _configure_all(
        self, specs: Sequence[messages.DataVolume | messages.RunVolume], *, resuming: bool
    ) -> dict[str, Exception | None]:
        faults = dict[str, Exception | None]()
        for spec in specs:  # slots go by this order
            faults[spec.directory] = None
            with contextlib.suppress(ValueError):  # it is met again below
                self._bound(spec.directory)

        async def configure(kind: type) -> None:
            for spec in (each for each in specs if isinstance(each, kind)):
                faults[spec.directory] = await _fault_of(self.configure(spec, resuming=resuming))

        # Secrets do not wait for the store.
        await self._runtime.together(*(functools.partial(configure, each) for each in _KINDS))
        return faults

    def _bound(self, directory: str) -> controller.Binding:
        if directory not in self._bindings:
            self._add(directory).record()
        return self._bindings[directory]

    async def _get_ready_for(self, url: str, scratch: str | None) -> None:
        """A client's first request costs three times a later one. A fault shows when a Drive is attached."""
        if scratch:
            await _fault_of(self._runtime.wait(lambda: attaching.rehearse(scratch), on_store=False))
        await _fault_of(self._runtime.wait(lambda: attaching.reach(url).get("absent"), on_store=True))

    async def _publish(self, directory: str) -> None:
        if directory not in self._bindings:
            raise ValueError(f"directory {directory!r} is not a volume of this connection")
        await self._bindings[directory].publish()

    def _add(self, directory: str) -> controller.Binding:
        name, slot = os.fsencode(directory), len(self.server.volumes)
        if not scope.is_name(name):
            raise ValueError(f"directory {directory!r} is not a file name; use one without a slash")
        if slot >= self._slots:
            raise ValueError(f"a connection serves at most {len(self._bindings)} volumes; declare fewer")
        volume = self._index.volumes[name] = volumes.Volume(
            slot, secrets_tree.MemoryTree(), self.server.notebook.note
        )
        self.server.volumes.append(volume)
        self._bindings[directory] = controller.Binding(self.server, directory, volume, self.log)
        return self._bindings[directory]

    def _flush_log_soon(self) -> None:
        if not self._flush_is_due:
            self._flush_is_due = True
            self._runtime.spawn(self._flush_log)

    async def _flush_log(self) -> None:
        await self._runtime.sleep(AUDIT_MERGE_SECONDS)
        self._flush_is_due = False
        self.log.flush()
        self.server.stir()


def _done(faults: Mapping[str, Exception | None]) -> messages.Done:
    return messages.Done(
        errors={name: str(fault) or repr(fault) for name, fault in faults.items() if fault},
        refused=tuple(name for name, fault in faults.items() if isinstance(fault, grants.NotPermitted)),
    )


async def _fault_of(work: Awaitable[object]) -> Exception | None:
    try:
        await work
    except (errors.DriveError, ValueError, OSError) as error:
        return error
    except Exception as error:
        logger.exception("A volume failed unexpectedly")
        return RuntimeError(f"internal error: {error!r}")
    return None
