"""Parsing and filtering audit records. The line itself is passed on untouched."""

import base64
import datetime
from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, NamedTuple

import msgspec

from sandgate import audit, audit_query


class Fields(msgspec.Struct, frozen=True, rename="camel", gc=False):
    """The fields of a record that shipping and reading look at."""

    time: Annotated[datetime.datetime, msgspec.Meta(tz=True)]
    operation: str
    verdict: audit.Verdict
    count: int = 1
    summary: bool = False
    path: str | None = None
    path_base64: str | None = None
    target: str | None = None
    target_base64: str | None = None


class Record(NamedTuple):
    """One parsed line, with its time in microseconds."""

    time: int
    fields: Fields
    # Without its line break.
    line: bytes


_decoder = msgspec.json.Decoder(Fields)


def parse(lines: Iterable[bytes]) -> Iterator[Record]:
    for line in lines:
        try:
            fields = _decoder.decode(line)
        except (msgspec.DecodeError, UnicodeDecodeError):
            continue  # a full disk cut the line short, and its writer has written it again
        yield Record(audit.microseconds(fields.time), fields, line.rstrip())


def matcher(wanted: audit.Filter) -> Callable[[Fields], bool]:
    test = audit_query.path_test(wanted.path) if wanted.path else None

    def matches(fields: Fields) -> bool:
        if wanted.verdict not in (None, fields.verdict):
            return False
        if wanted.operations and fields.operation not in wanted.operations:
            return False
        # A summary may stand for events at any path, so no search by path may hide it.
        return test is None or fields.summary or any(map(test, _paths(fields)))

    return matches


def _paths(fields: Fields) -> Iterator[bytes]:
    for text, exact in ((fields.path, fields.path_base64), (fields.target, fields.target_base64)):
        if text and text.startswith("/"):
            yield base64.b64decode(exact) if exact else text.encode()
