"""Copies denials to the agent's standard output as plain JSON lines, for a log collector."""

import json
import sys

from sandgate import audit
from sandgate_agent.audit import records
from sandgate_agent.audit.record import line_format, recorder

# The limit for each Sandbox. Denials beyond it are counted in one summary line.
LINES_PER_SECOND = 20
_BURST = 100


class DenialLog:
    """The denials of one Sandbox, rate-limited by a token bucket."""

    def __init__(self, source: audit.Source) -> None:
        self._source = source
        self._lines: list[str] = []
        self._total = self._unlisted = 0
        self._tokens, self._latest = float(_BURST), 0

    def add(self, record: records.Record) -> None:
        elapsed = max(0, record.time - self._latest) / audit.SECOND
        self._tokens = min(_BURST, self._tokens + elapsed * LINES_PER_SECOND)
        self._latest = max(self._latest, record.time)
        self._total += record.fields.count
        if self._tokens >= 1:
            self._tokens -= 1
            self._lines.append(record.line.decode(errors="replace"))
        else:
            self._unlisted += record.fields.count

    def flush(self) -> int:
        """Print what has been added. Returns the number of denials, those left out included."""
        if self._unlisted:
            head = {"version": line_format.FORMAT_VERSION, "time": audit.time_text(self._latest)}
            sandbox = {"namespace": self._source.namespace, "sandbox": self._source.sandbox}
            rest = recorder.summary(None, "denied", self._unlisted)
            self._lines.append(json.dumps(head | sandbox | rest, separators=(",", ":")))
        lines, total = self._lines, self._total
        self._lines, self._total, self._unlisted = [], 0, 0
        if lines:
            sys.stdout.write("\n".join(lines) + "\n")
            sys.stdout.flush()
        return total
