"""One FUSE connection and its volumes, as the worker protocol sees them."""

import logging
import os
from collections.abc import Awaitable

from sandgate_agent.drive import errors
from sandgate_agent.fs import admitting, audit, binding, memory, outside, protocol, scope
from sandgate_agent.fs import runtime as runtimes
from sandgate_agent.fs import server as servers
from sandgate_agent.fs import volume as volumes

AUDIT_MERGE_SECONDS = 1.0

logger = logging.getLogger(__name__)


class Connection:
    def __init__(self, runtime: runtimes.Runtime, *, single_volume: bool = False) -> None:
        """With `single_volume`, that volume is the connection's root instead of a directory in it."""
        self.server = servers.Server(runtime)
        self.log = audit.Log(wake=self._flush_log_soon)
        self._runtime = runtime
        self._index = volumes.Index()
        self._bindings: dict[str, binding.Binding] = {}
        self._flush_is_due = False
        self._slots = 1 if single_volume else volumes.SLOTS
        if not single_volume:
            self.server.volumes.append(volumes.Volume(0, self._index))

    async def handle(self, request: protocol.Request) -> protocol.Done:
        if isinstance(request, protocol.Configure):
            self.log.configure(request.audit)
            faults = {spec.directory: await _fault_of(self.configure(spec)) for spec in request.volumes}
            if url := request.expected_store:
                self._runtime.spawn(lambda: self._get_ready_for(url))
        elif isinstance(request, protocol.Flush):
            faults = {request.directory: await _fault_of(self._publish(request.directory))}
        else:
            faults = {name: await _fault_of(bound.release()) for name, bound in self._bindings.items()}
            self.log.flush()
        return protocol.Done(
            errors={name: str(fault) or repr(fault) for name, fault in faults.items() if fault},
            refused=tuple(
                name for name, fault in faults.items() if isinstance(fault, admitting.NotPermitted)
            ),
        )

    async def configure(self, spec: protocol.DataVolume | protocol.RunVolume) -> None:
        await (self._bindings.get(spec.directory) or self._add(spec.directory)).configure(spec)

    async def admit_outside(self, directory: str) -> outside.Outside | None:
        return await self._bindings[directory].admit_outside() if directory in self._bindings else None

    def status(self) -> protocol.Status:
        found = {name: status for name, bound in self._bindings.items() if (status := bound.status())}
        return protocol.Status(volumes=found, requests=self.server.requests)

    async def _get_ready_for(self, url: str) -> None:
        """A client's first request costs three times a later one. A fault shows when a Drive is attached."""
        await _fault_of(self._runtime.wait(lambda: binding.reach(url).get("absent"), on_store=True))

    async def _publish(self, directory: str) -> None:
        if directory not in self._bindings:
            raise ValueError(f"directory {directory!r} is not a volume of this connection")
        await self._bindings[directory].publish()

    def _add(self, directory: str) -> binding.Binding:
        name, slot = os.fsencode(directory), len(self.server.volumes)
        if not scope.is_name(name):
            raise ValueError(f"directory {directory!r} is not a file name; use one without a slash")
        if slot >= self._slots:
            raise ValueError(f"a connection serves at most {len(self._bindings)} volumes; declare fewer")
        volume = self._index.volumes[name] = volumes.Volume(slot, memory.MemoryTree())
        self.server.volumes.append(volume)
        self._bindings[directory] = binding.Binding(self.server, volume, self.log)
        return self._bindings[directory]

    def _flush_log_soon(self) -> None:
        if not self._flush_is_due:
            self._flush_is_due = True
            self._runtime.spawn(self._flush_log)

    async def _flush_log(self) -> None:
        await self._runtime.sleep(AUDIT_MERGE_SECONDS)
        self._flush_is_due = False
        self.log.flush()


async def _fault_of(work: Awaitable[object]) -> Exception | None:
    try:
        await work
    except (errors.DriveError, ValueError, OSError) as error:
        return error
    except Exception as error:
        logger.exception("A volume failed unexpectedly")
        return RuntimeError(f"internal error: {error!r}")
    return None
