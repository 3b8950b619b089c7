"""Audit records: one JSON object a line, appended to a file that other processes append to as well.

The first of a kind is written before its request is answered. Its repeats are counted, and written
as one more record at the next `flush`. Nothing here imports FUSE.
"""

import base64
import contextlib
import datetime
import json
import logging
import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sandgate.rules import policy, types
from sandgate_agent.fs import protocol

FORMAT_VERSION = 1
MAX_MERGING = 4096
MAX_BACKLOG_BYTES = 4 << 20

logger = logging.getLogger(__name__)
_encode = json.JSONEncoder(separators=(",", ":")).encode  # all ASCII, so no name can end a line


class Caller(NamedTuple):
    uid: int
    pid: int


class _Event(NamedTuple):
    operation: str
    allowed: bool
    path: bytes
    target: bytes | None
    layer: str | None
    rule: types.Rule | None
    caller: Caller | None


def append(
    spec: protocol.AuditSpec,
    *,
    operation: str,
    allowed: bool,
    user: str,
    path: str | None = None,
    rule: str | None = None,
) -> None:
    """Append one record of what a person did, such as an attempt to enter. Raises OSError."""
    line = _line(
        spec, {"path": path, "operation": operation, **_outcome(allowed), "rule": rule, "user": user}
    )
    with open(_open(spec.file), "wb", buffering=0) as file:
        while line:
            line = line[file.write(line) :]


class Log:
    """A worker's records. Without a spec it records nothing."""

    def __init__(self, *, wake: Callable[[], None]) -> None:
        """`wake` asks for a call of `flush` soon."""
        self.wants_writes = self.wants_reads = False
        self.fault: str | None = None
        self._wake = wake
        self._spec: protocol.AuditSpec | None = None
        self._fd: int | None = None
        self._repeats: dict[_Event, int] = {}
        self._processes: dict[int, tuple[int, str | None]] = {}
        self._backlog = bytearray()
        self._lost = 0

    def configure(self, spec: protocol.AuditSpec | None) -> None:
        if spec == self._spec:
            return
        self.flush()
        self._spec = spec
        self.wants_writes = spec is not None and spec.level != "Denials"
        self.wants_reads = spec is not None and spec.level == "All"

    def record(
        self,
        operation: str,
        path: bytes,
        verdict: policy.Verdict,
        caller: Caller | None,
        *,
        allowed: bool,
        target: bytes | None = None,
    ) -> None:
        if self._spec is None:
            return
        event = _Event(operation, allowed, path, target, verdict.layer, verdict.rule, caller)
        if event in self._repeats:
            self._repeats[event] += 1
            return
        if len(self._repeats) >= MAX_MERGING:
            self.flush()
        if caller and not allowed:
            self._processes.pop(caller.pid, None)  # it may have become another program since
        self._repeats[event] = 0
        self._write(self._describe(event))

    def record_rules(
        self, mount_path: str, layers: Sequence[types.Layer], *, error: str | None = None
    ) -> None:
        rules = {
            layer.name: [{"path": rule.path, "access": rule.access} for rule in layer.rules]
            for layer in layers
        }
        fields = {"path": mount_path, "operation": "rules", **_outcome(error is None), "rule": None}
        self._write_repeats()
        self._write(fields | ({"error": error} if error else {"layers": rules}))

    def flush(self) -> None:
        self._write_repeats()
        self._processes.clear()
        self._drain()
        if self._lost and not self._backlog:
            lost, self._lost = self._lost, 0
            self._write({"path": None, "operation": "lost", **_outcome(False), "rule": None, "count": lost})
        self._close()  # so that the file can be rotated

    def _write_repeats(self) -> None:
        repeats, self._repeats = self._repeats, {}
        for event, count in repeats.items():
            if count:
                self._write(self._describe(event) | {"count": count})

    def _describe(self, event: _Event) -> dict[str, object]:
        fields: dict[str, object] = {
            **_name("path", event.path),
            "operation": event.operation,
            **_outcome(event.allowed),
            "rule": event.rule and event.rule.path,
            "access": event.rule and event.rule.access,
            "layer": event.layer,
        }
        if event.target is not None:
            fields |= _name("target", event.target)
        if caller := event.caller:
            if caller.pid not in self._processes:
                self._processes[caller.pid] = _process(caller.pid)
            pid, command = self._processes[caller.pid]
            fields |= {"uid": caller.uid, "pid": pid, "command": command}
        return fields

    def _write(self, fields: dict[str, object]) -> None:
        if self._spec is None:
            return
        if len(self._backlog) < MAX_BACKLOG_BYTES:
            self._backlog += _line(self._spec, fields)
        else:
            count = fields.get("count", 1)
            assert isinstance(count, int)
            self._lost += count
        self._drain()
        self._wake()

    def _drain(self) -> None:
        if self._spec is None or not self._backlog:
            return
        try:
            if self._fd is None:
                self._fd = _open(self._spec.file)
            written = os.write(self._fd, self._backlog)
            torn = written < len(self._backlog)
            # A line that was cut short is written again whole; `_open` ends the fragment.
            del self._backlog[: self._backlog.rfind(b"\n", 0, written) + 1]
            fault = "the disk is full" if torn else None
        except OSError as error:
            fault = error.strerror
        if fault:
            fault = f"cannot write audit records to {self._spec.file}: {fault}"
            if not self.fault:
                logger.error("%s", fault)
            self._close()
            self._wake()
        self.fault = fault

    def _close(self) -> None:
        if self._fd is not None:
            fd, self._fd = self._fd, None
            os.close(fd)


def _open(file: str) -> int:
    os.makedirs(os.path.dirname(file) or ".", exist_ok=True)
    fd = os.open(file, os.O_RDWR | os.O_APPEND | os.O_CREAT | os.O_CLOEXEC, 0o600)
    try:
        size = os.fstat(fd).st_size
        if size and os.pread(fd, 1, size - 1) != b"\n":
            os.write(fd, b"\n")
    except OSError:
        os.close(fd)
        raise
    return fd


def _line(spec: protocol.AuditSpec, fields: dict[str, object]) -> bytes:
    time = datetime.datetime.now(datetime.UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
    head = {"version": FORMAT_VERSION, "time": time, "namespace": spec.namespace, "sandbox": spec.sandbox}
    return _encode({**head, **fields, "count": fields.get("count", 1)}).encode() + b"\n"


def _outcome(allowed: bool) -> dict[str, object]:
    return {"verdict": "allowed" if allowed else "denied"}


def _name(field: str, name: bytes) -> dict[str, object]:
    try:
        return {field: name.decode()}
    except UnicodeDecodeError:
        return {
            field: name.decode(errors="backslashreplace"),
            f"{field}Base64": base64.b64encode(name).decode(),
        }


def _process(thread: int) -> tuple[int, str | None]:
    """The process of a thread, and its name. Reading `cmdline` could wait on the very request in hand."""
    with contextlib.suppress(OSError, KeyError), open(f"/proc/{thread}/status", "rb", buffering=0) as file:
        fields = dict(line.partition(b":\t")[::2] for line in file.read(512).split(b"\n"))
        return int(fields[b"Tgid"]), fields[b"Name"].decode(errors="backslashreplace")
    return thread, None
