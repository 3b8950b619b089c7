"""A pod's connections and requests as audit records, and telling a command what it was refused."""

import asyncio
from collections.abc import Callable

from sandgate_agent.audit.record import command_denials, recorder
from sandgate_agent.audit.record.spec import AuditSpec
from sandgate_agent.egress import limits, messages
from sandgate_agent.node.containers import connections
from sandgate_agent.node.egress import packet_log
from sandgate_agent.system import id_maps

_FLUSH_SECONDS = 1
# Finding a socket's process reads all of the pod's descriptors. The most at once, and how many each second.
_SEARCHES = 200, 20


class Recording:
    def __init__(self, processes: Callable[[], list[int]]) -> None:
        # Called for each connection or request that is let out.
        self.on_use: Callable[[], None] = lambda: None
        self._processes, self._searches = processes, limits.Rate(*_SEARCHES)
        self._recorder = recorder.Recorder(request_flush=self._flush_soon)
        self._spec: AuditSpec | None = None
        self._flushing: asyncio.TimerHandle | None = None

    def configure(self, spec: AuditSpec | None) -> None:
        self._spec = spec
        self._recorder.configure(spec)

    async def of_proxy(self, report: messages.Report) -> None:
        event = report.event
        if not event.refusal:
            self.on_use()
        fields: dict[str, object] = {
            "path": event.url or (f"{event.host}:{event.port}" if event.port else event.host),
            "operation": event.operation,
            "verdict": "denied" if event.refusal else "allowed",
            "rule": event.rule,
            "layer": event.layer,
        }
        stated = {
            "workspace": event.workspace,
            "host": event.host,
            "port": event.port,
            "method": event.method,
            "address": event.address,
            "credential": event.credential,
            "reason": event.refusal,
            "error": event.error,
        }
        fields |= {name: value for name, value in stated.items() if value is not None}
        if event.refusal and (port := report.client_port) and self._spec and self._searches.take():
            fields |= await asyncio.to_thread(self._tell_owner, port, self._spec.commands, fields)
        self._recorder.record_fields(fields | {"count": report.count})

    def of_firewall(self, packet: packet_log.Packet, count: int) -> None:
        host = f"[{packet.address}]" if ":" in packet.address else packet.address
        fields: dict[str, object] = {
            "path": f"{host}:{packet.port}" if packet.port else host,
            "operation": "connect",
            "verdict": "denied",
            "rule": None,
            "layer": "template",
            "workspace": packet.workspace or None,
            "host": host,
            "port": packet.port,
            "protocol": packet.protocol,
            "reason": f"the template's egress allows no {packet.protocol} to there",
            "count": count,
        }
        self._recorder.record_fields(fields)

    def close(self) -> None:
        self._flush()
        self.configure(None)

    def _tell_owner(self, port: int, commands: str | None, fields: dict[str, object]) -> dict[str, object]:
        """Returns the fields that say whose socket has this port."""
        if (pid := _owner_of(port, self._processes())) is None:
            return {}
        uid, (_, program) = id_maps.user_of(pid), recorder.process_of(pid)
        who = {"uid": None if uid == id_maps.UNKNOWN else uid, "pid": pid, "command": program}
        command_id = command_denials.add(commands, pid, fields) if commands else None
        return {**who, **({"commandId": command_id} if command_id else {})}

    def _flush_soon(self) -> None:
        self._flushing = self._flushing or asyncio.get_running_loop().call_later(_FLUSH_SECONDS, self._flush)

    def _flush(self) -> None:
        if self._flushing is not None:
            self._flushing.cancel()
        self._flushing = None
        self._recorder.flush()


def _owner_of(port: int, processes: list[int]) -> int | None:
    # The process is mostly new, and new ones mostly have the highest ids.
    processes = sorted(processes, reverse=True)
    tables = (
        {each.name for each in connections.tcp_sockets(pid) if each.port == port} for pid in processes[-3:]
    )
    sockets = next(filter(None, tables), set())
    return next(
        (pid for pid in processes if sockets and not sockets.isdisjoint(connections.descriptors_of(pid))),
        None,
    )
