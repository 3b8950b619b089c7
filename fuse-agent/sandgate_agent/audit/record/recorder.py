"""Writing audit records: one JSON object a line, in a file that other processes append to as well.

The first record of an event is written before its request is answered. Repeats of the event are counted, and
written as one more record at the next `flush`. Until then, the count is kept in the worker's resume log. When
the file is full, events are only counted, by operation and verdict.
"""

import collections
import contextlib
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Protocol

from sandgate.rules import policy, types
from sandgate_agent.audit.record import appending, command_denials, line_format, repeat_counts
from sandgate_agent.audit.record.spec import AuditSpec
from sandgate_agent.system import id_maps

MAX_DISTINCT_EVENTS = 4096
MAX_BACKLOG_BYTES = 4 << 20

logger = logging.getLogger(__name__)

# The operation, whether it was allowed, the path, the target, the layer, the rule, the uid and the pid.
_Event = tuple[str, bool, bytes, bytes | None, str | None, types.Rule | None, int | None, int]


class Caller(Protocol):
    """The process behind a request."""

    @property
    def uid(self) -> int: ...
    @property
    def pid(self) -> int: ...


def append(
    spec: AuditSpec,
    *,
    operation: str,
    allowed: bool,
    user: str,
    path: str | None = None,
    rule: str | None = None,
    details: Mapping[str, object] | None = None,
) -> None:
    """Append one record of what a person did, such as an attempt to enter. Raises OSError."""
    append_each(
        spec,
        [{"path": path, "rule": rule, **(details or {})}],
        operation=operation,
        allowed=allowed,
        user=user,
    )


def append_each(
    spec: AuditSpec, details: Sequence[Mapping[str, object]], *, operation: str, allowed: bool, user: str
) -> None:
    fields = {"path": None, "operation": operation, "verdict": _verdict(allowed), "rule": None, "user": user}
    with contextlib.closing(appending.Appender(spec.file)) as file:
        file.lock()
        form = line_format.Formatter(spec)
        lines = b"".join(form.line({**fields, **each}) for each in details)
        while lines:
            lines = lines[file.write(lines) :]


def summary(operation: object, verdict: object, count: int) -> dict[str, object]:
    """The fields of a record that only counts events, because there was no space for their details."""
    fields = {"path": None, "operation": operation, "verdict": verdict, "rule": None}
    return fields | {"summary": True, "count": count}


class Recorder:
    """Writes one worker's audit records. It records nothing until it is configured with a spec."""

    def __init__(
        self,
        *,
        request_flush: Callable[[], None],
        on_count: Callable[[repeat_counts.Entry], None] = lambda _: None,
    ) -> None:
        """`request_flush` asks for a call of `flush` soon. `on_count` saves an entry in the resume log."""
        self.wants_writes = self.wants_reads = False
        self.fault: str | None = None
        self._request_flush, self._on_count = request_flush, on_count
        self._spec: AuditSpec | None = None
        self._file: appending.Appender | None = None
        self._format: line_format.Formatter | None = None
        self._in_batch = False
        self._seen: dict[_Event, int] = {}  # with the index of its RepeatCount
        self._repeats: dict[int, repeat_counts.RepeatCount] = {}
        self._processes: dict[int, tuple[int, str | None]] = {}
        self._backlog = bytearray()
        self._overflow: collections.Counter[tuple[object, object]] = collections.Counter()

    def configure(self, spec: AuditSpec | None) -> None:
        if spec == self._spec:
            return
        self.flush()
        self._spec, self._file = spec, appending.Appender(spec.file) if spec else None
        self._format = line_format.Formatter(spec) if spec else None
        self.wants_writes = spec is not None and spec.level != "Denials"
        self.wants_reads = spec is not None and spec.level == "All"
        self._write_repeats()  # those that an earlier worker counted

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
        uid, pid = (caller.uid, caller.pid) if caller else (None, 0)
        event = operation, allowed, path, target, verdict.layer, verdict.rule, uid, pid
        if (index := self._seen.get(event)) is not None:
            repeat = repeat_counts.RepeatCount(
                index, 1, None if index in self._repeats else self._fields_of(event)
            )
            self._on_count(repeat)
            self.replay(repeat)
            return
        if len(self._seen) >= MAX_DISTINCT_EVENTS:
            self.flush()
        if caller and not allowed:
            self._processes.pop(pid, None)  # it may have executed another program since
        self._seen[event] = len(self._seen)
        fields = self._fields_of(event)
        directory = self._spec.commands
        if directory and not allowed and (command_id := command_denials.add(directory, pid, fields)):
            fields["commandId"] = command_id
        self._write(fields)

    def record_fields(self, fields: dict[str, object]) -> None:
        """Write a record that is about no path, and whose repeats have been counted already."""
        self._write(fields)

    def begin_batch(self) -> None:
        """Keep the file locked between records until `end_batch`, which must follow within moments."""
        self._in_batch = True

    def end_batch(self) -> None:
        self._in_batch = False
        if self._file and self._file.is_locked:
            self._write_backlog()

    def record_rules(
        self, mount_path: str, layers: Sequence[types.Layer], *, error: str | None = None
    ) -> None:
        rules = {layer.name: [rule.to_json() for rule in layer.rules] for layer in layers}
        fields = {"path": mount_path, "operation": "rules", "verdict": _verdict(error is None), "rule": None}
        self._write_repeats()
        self._write(fields | ({"error": error} if error else {"layers": rules}))

    def flush(self) -> None:
        self._write_repeats()
        self._processes.clear()
        if self._file is None:
            return
        if (self._backlog or self.fault) and self._lock() is not None:
            self._write_backlog()
        if not self._backlog:
            overflow, self._overflow = self._overflow, collections.Counter()
            for (operation, verdict), count in overflow.items():
                self._write(summary(operation, verdict, count), past_limit=True)
        # Close it, or a file that the agent has shipped and deleted would keep its space on the disk.
        self._file.close()

    def replay(self, entry: repeat_counts.Entry) -> None:
        """Apply an entry of the resume log, whether this worker made it or an earlier one."""
        if isinstance(entry, repeat_counts.RepeatCountsWritten):
            self._repeats.clear()
        elif repeats := self._repeats.get(entry.index):
            repeats.count += entry.count
        else:
            self._repeats[entry.index] = entry

    def unwritten_counts(self) -> Iterator[repeat_counts.RepeatCount]:
        """The entries that a rewritten resume log must keep."""
        return iter(self._repeats.values())

    def _write_repeats(self) -> None:
        self._seen.clear()
        if self._repeats and self._spec:
            for _, repeats in sorted(self._repeats.items()):
                self._write({**(repeats.fields or {}), "count": repeats.count})
            self._repeats.clear()
            self._on_count(repeat_counts.RepeatCountsWritten())

    def _fields_of(self, event: _Event) -> dict[str, object]:
        operation, allowed, path, target, layer, rule, uid, pid = event
        fields: dict[str, object] = {}
        line_format.put_name(fields, "path", path)
        fields["operation"], fields["verdict"] = operation, _verdict(allowed)
        fields["rule"], fields["access"] = (rule.path, rule.access) if rule else (None, None)
        fields["layer"] = layer
        if target is not None:
            line_format.put_name(fields, "target", target)
        if uid is not None:
            if pid not in self._processes:
                self._processes[pid] = process_of(pid)
            if uid == id_maps.UNKNOWN:
                uid = id_maps.user_of(pid)
            fields["uid"] = None if uid == id_maps.UNKNOWN else uid
            fields["pid"], fields["command"] = self._processes[pid]
        return fields

    def _write(self, fields: dict[str, object], *, past_limit: bool = False) -> None:
        if self._format is None:
            return
        has_space = self._lock()
        # Take the time under the lock, so that no record is older than the last rotation of the file.
        if (has_space is not False or past_limit) and len(self._backlog) < MAX_BACKLOG_BYTES:
            self._backlog += self._format.line(fields)
        else:
            count = fields.get("count", 1)
            assert isinstance(count, int)
            self._overflow[fields["operation"], fields["verdict"]] += count
        if has_space is not None:
            self._write_backlog()
        self._request_flush()

    def _lock(self) -> bool | None:
        """Lock the file. Returns whether it has space, or None if it cannot be locked."""
        assert self._file is not None
        try:
            return self._file.lock()
        except OSError as error:
            self._fail(error.strerror)
            return None

    def _write_backlog(self) -> None:
        """Write the backlog, and unlock the file unless a batch is open."""
        assert self._file is not None
        try:
            written = self._file.write(self._backlog) if self._backlog else 0
            if not self._in_batch:
                self._file.unlock()
        except OSError as error:
            self._fail(error.strerror)
            return
        if written == len(self._backlog):
            self._backlog.clear()
            self.fault = None
            return
        # A line that lost more than its line break is written again whole. Reopening the file ends the
        # fragment with a line break.
        del self._backlog[: self._backlog.rfind(b"\n", 0, written + 1) + 1]
        self._fail("the disk is full")

    def _fail(self, why: str | None) -> None:
        assert self._file is not None
        fault = f"cannot write audit records to {self._file.path}: {why}"
        if not self.fault:
            logger.error("%s", fault)
        self.fault = fault
        self._file.close()
        self._request_flush()


def _verdict(allowed: bool) -> str:
    return "allowed" if allowed else "denied"


def process_of(thread: int) -> tuple[int, str | None]:
    """The process id and name of a thread.

    It avoids `cmdline`, whose read could wait for the FUSE request that is being recorded.
    """
    with contextlib.suppress(OSError, KeyError), open(f"/proc/{thread}/status", "rb", buffering=0) as file:
        fields = dict(line.partition(b":\t")[::2] for line in file.read(512).split(b"\n"))
        return int(fields[b"Tgid"]), fields[b"Name"].decode(errors="backslashreplace")
    return thread, None
