"""What is kept of the records that do not fit in a full spool: a count for each operation and verdict."""

import json
from collections.abc import Iterable, Iterator

import msgspec

from sandgate import audit
from sandgate_agent.audit import records
from sandgate_agent.audit.record import line_format, recorder


class Row(msgspec.Struct, frozen=True):
    """How many events had this operation and verdict, and the times of the first and the last."""

    operation: str
    verdict: audit.Verdict
    first: int
    last: int
    count: int


class Counts(msgspec.Struct, frozen=True):
    """A spool's overflow counts. They are stored as JSON, so the names of the fields are a format."""

    name: str
    # The last batch that was added, so that a crash cannot add it twice.
    batch: str = ""
    rows: tuple[Row, ...] = ()

    @property
    def first(self) -> int:
        return min(row.first for row in self.rows)

    def plus(self, batch: str, found: Iterable[records.Record]) -> "Counts":
        rows = {(row.operation, row.verdict): row for row in self.rows}
        for time, fields, _ in found:
            kind = fields.operation, fields.verdict
            old = rows.get(kind) or Row(*kind, time, time, 0)
            rows[kind] = Row(*kind, min(old.first, time), max(old.last, time), old.count + fields.count)
        return Counts(self.name, batch, tuple(rows.values()))

    def summaries(self, source: audit.Source) -> Iterator[records.Record]:
        sandbox = {"namespace": source.namespace, "sandbox": source.sandbox}
        made = (
            {"version": line_format.FORMAT_VERSION, "time": audit.time_text(row.first), **sandbox}
            | recorder.summary(row.operation, row.verdict, row.count)
            | {"lastTime": audit.time_text(row.last)}
            for row in self.rows
        )
        return records.parse(json.dumps(each, separators=(",", ":")).encode() for each in made)
