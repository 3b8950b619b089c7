"""Audit records: one JSON object a line, appended to a file that other processes append to as well.

The first of a kind is written before its request is answered. Its repeats are counted, and written
as one more record at the next `flush`; until then the count is in the worker's ledger. Events that there is
no room for are counted too.
Nothing here imports FUSE.
"""

import collections
import contextlib
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from sandgate.rules import policy, types
from sandgate_agent.audit.record import appending, line_format, repeat_counts
from sandgate_agent.audit.record.spec import AuditSpec

MAX_MERGING = 4096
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
) -> None:
    """Append one record of what a person did, such as an attempt to enter. Raises OSError."""
    fields = {"path": path, "operation": operation, "verdict": _verdict(allowed), "rule": rule, "user": user}
    with contextlib.closing(appending.Appender(spec.file)) as file:
        file.lock()
        line = line_format.Format(spec).line(fields)
        while line:
            line = line[file.write(line) :]


def summary(operation: object, verdict: object, count: int) -> dict[str, object]:
    """The fields of a record that stands for events whose details there was no room for."""
    fields = {"path": None, "operation": operation, "verdict": verdict, "rule": None}
    return fields | {"summary": True, "count": count}


class Recorder:
    """A worker's records. Without a spec it records nothing."""

    def __init__(
        self,
        *,
        request_flush: Callable[[], None],
        on_count: Callable[[repeat_counts.Entry], None] = lambda _: None,
    ) -> None:
        """`wake` asks for a call of `flush` soon."""
        self.wants_writes = self.wants_reads = False
        self.fault: str | None = None
        self._wake, self._note = request_flush, on_count
        self._spec: AuditSpec | None = None
        self._file: appending.Appender | None = None
        self._format: line_format.Format | None = None
        self._in_turn = False
        self._seen: dict[_Event, int] = {}  # with the index of its tally
        self._tallies: dict[int, repeat_counts.RepeatCount] = {}
        self._processes: dict[int, tuple[int, str | None]] = {}
        self._backlog = bytearray()
        self._counted: collections.Counter[tuple[object, object]] = collections.Counter()

    def configure(self, spec: AuditSpec | None) -> None:
        if spec == self._spec:
            return
        self.flush()
        self._spec, self._file = spec, appending.Appender(spec.file) if spec else None
        self._format = line_format.Format(spec) if spec else None
        self.wants_writes = spec is not None and spec.level != "Denials"
        self.wants_reads = spec is not None and spec.level == "All"
        self._write_repeats()  # an earlier worker's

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
                index, 1, None if index in self._tallies else self._describe(event)
            )
            self._note(repeat)
            self.replay(repeat)
            return
        if len(self._seen) >= MAX_MERGING:
            self.flush()
        if caller and not allowed:
            self._processes.pop(pid, None)  # it may have become another program since
        self._seen[event] = len(self._seen)
        self._write(self._describe(event))

    def begin_batch(self) -> None:
        """Until `end_batch`, which must come within moments, the file is locked once for all records."""
        self._in_turn = True

    def end_batch(self) -> None:
        self._in_turn = False
        if self._file and self._file.is_locked:
            self._drain()

    def record_rules(
        self, mount_path: str, layers: Sequence[types.Layer], *, error: str | None = None
    ) -> None:
        rules = {
            layer.name: [{"path": rule.path, "access": rule.access} for rule in layer.rules]
            for layer in layers
        }
        fields = {"path": mount_path, "operation": "rules", "verdict": _verdict(error is None), "rule": None}
        self._write_repeats()
        self._write(fields | ({"error": error} if error else {"layers": rules}))

    def flush(self) -> None:
        self._write_repeats()
        self._processes.clear()
        if self._file is None:
            return
        if (self._backlog or self.fault) and self._lock() is not None:
            self._drain()
        if not self._backlog:
            counted, self._counted = self._counted, collections.Counter()
            for (operation, verdict), count in counted.items():
                self._write(summary(operation, verdict, count), past_limit=True)
        self._file.close()  # or a file that was taken would keep its room on the disk

    def replay(self, record: repeat_counts.Entry) -> None:
        if isinstance(record, repeat_counts.RepeatCountsWritten):
            self._tallies.clear()
        elif tally := self._tallies.get(record.index):
            tally.count += record.count
        else:
            self._tallies[record.index] = record

    def unwritten_counts(self) -> Iterator[repeat_counts.RepeatCount]:
        return iter(self._tallies.values())

    def _write_repeats(self) -> None:
        self._seen.clear()
        if self._tallies and self._spec:
            for _, tally in sorted(self._tallies.items()):
                self._write({**(tally.fields or {}), "count": tally.count})
            self._tallies.clear()
            self._note(repeat_counts.RepeatCountsWritten())

    def _describe(self, event: _Event) -> dict[str, object]:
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
                self._processes[pid] = _process(pid)
            fields["uid"] = uid
            fields["pid"], fields["command"] = self._processes[pid]
        return fields

    def _write(self, fields: dict[str, object], *, past_limit: bool = False) -> None:
        if self._format is None:
            return
        has_room = self._lock()
        # Stamped under the lock, so that no record is older than a file that was taken before it.
        if (has_room is not False or past_limit) and len(self._backlog) < MAX_BACKLOG_BYTES:
            self._backlog += self._format.line(fields)
        else:
            count = fields.get("count", 1)
            assert isinstance(count, int)
            self._counted[fields["operation"], fields["verdict"]] += count
        if has_room is not None:
            self._drain()
        self._wake()

    def _lock(self) -> bool | None:
        """Whether the file has room, or None if it cannot be had."""
        assert self._file is not None
        try:
            return self._file.lock()
        except OSError as error:
            self._fail(error.strerror)
            return None

    def _drain(self) -> None:
        """Write what waits, and unlock unless a turn is under way."""
        assert self._file is not None
        try:
            written = self._file.write(self._backlog) if self._backlog else 0
            if not self._in_turn:
                self._file.unlock()
        except OSError as error:
            self._fail(error.strerror)
            return
        torn = written < len(self._backlog)
        # A line that lacks more than its end is written again whole; reopening ends the fragment.
        del self._backlog[: self._backlog.rfind(b"\n", 0, written + 1) + 1]
        if torn:
            self._fail("the disk is full")
        else:
            self.fault = None

    def _fail(self, why: str | None) -> None:
        assert self._file is not None
        fault = f"cannot write audit records to {self._file.path}: {why}"
        if not self.fault:
            logger.error("%s", fault)
        self.fault = fault
        self._file.close()
        self._wake()


def _verdict(allowed: bool) -> str:
    return "allowed" if allowed else "denied"


def _process(thread: int) -> tuple[int, str | None]:
    """The process of a thread, and its name. Reading `cmdline` could wait on the very request in hand."""
    with contextlib.suppress(OSError, KeyError), open(f"/proc/{thread}/status", "rb", buffering=0) as file:
        fields = dict(line.partition(b":\t")[::2] for line in file.read(512).split(b"\n"))
        return int(fields[b"Tgid"]), fields[b"Name"].decode(errors="backslashreplace")
    return thread, None
