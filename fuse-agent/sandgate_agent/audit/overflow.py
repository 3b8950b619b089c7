"""What is kept of records that there is no room for: a count for each operation and verdict."""

import json
from collections.abc import Iterable, Iterator

import msgspec

from sandgate import audit
from sandgate_agent.audit import records
from sandgate_agent.audit.record import line_format, recorder


class Row(msgspec.Struct, frozen=True):
    operation: str
    verdict: audit.Verdict
    first: int
    last: int
    count: int


class Tally(msgspec.Struct, frozen=True):
    name: str
    # The last batch that was added, so that a crash cannot add it twice.
    batch: str = ""
    rows: tuple[Row, ...] = ()

    @property
    def first(self) -> int:
        return min(row.first for row in self.rows)

    def plus(self, batch: str, found: Iterable[records.Record]) -> "Tally":
        rows = {(row.operation, row.verdict): row for row in self.rows}
        for time, fields, _ in found:
            kind = fields.operation, fields.verdict
            old = rows.get(kind) or Row(*kind, time, time, 0)
            rows[kind] = Row(*kind, min(old.first, time), max(old.last, time), old.count + fields.count)
        return Tally(self.name, batch, tuple(rows.values()))

    def summaries(self, source: audit.Source) -> Iterator[records.Record]:
        whose = {"namespace": source.namespace, "sandbox": source.sandbox}
        made = (
            {"version": line_format.FORMAT_VERSION, "time": audit.time_text(row.first), **whose}
            | recorder.summary(row.operation, row.verdict, row.count)
            | {"lastTime": audit.time_text(row.last)}
            for row in self.rows
        )
        return records.parse(json.dumps(each, separators=(",", ":")).encode() for each in made)
