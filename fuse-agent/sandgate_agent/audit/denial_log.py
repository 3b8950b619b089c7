"""Denials in the agent's own log: lines of nothing but JSON, for a log collector."""

import json
import sys

from sandgate import audit
from sandgate_agent.audit import records
from sandgate_agent.audit.record import line_format, recorder

# For each Sandbox. What is left out is counted in one more line.
LINES_PER_SECOND = 20
_BURST = 100


class Denials:
    """One Sandbox's."""

    def __init__(self, source: audit.Source) -> None:
        self._source = source
        self._lines: list[str] = []
        self._total = self._unlisted = 0
        self._allowance, self._latest = float(_BURST), 0

    def notice(self, record: records.Record) -> None:
        passed = max(0, record.time - self._latest) / audit.SECOND
        self._allowance = min(_BURST, self._allowance + passed * LINES_PER_SECOND)
        self._latest = max(self._latest, record.time)
        self._total += record.fields.count
        if self._allowance >= 1:
            self._allowance -= 1
            self._lines.append(record.line.decode(errors="replace"))
        else:
            self._unlisted += record.fields.count

    def flush(self) -> int:
        """Log what has been noticed, and say how many denials that was."""
        if self._unlisted:
            head = {"version": line_format.FORMAT_VERSION, "time": audit.time_text(self._latest)}
            whose = {"namespace": self._source.namespace, "sandbox": self._source.sandbox}
            rest = recorder.summary(None, "denied", self._unlisted)
            self._lines.append(json.dumps(head | whose | rest, separators=(",", ":")))
        lines, total = self._lines, self._total
        self._lines, self._total, self._unlisted = [], 0, 0
        if lines:
            sys.stdout.write("\n".join(lines) + "\n")
            sys.stdout.flush()
        return total
