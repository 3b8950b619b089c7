"""A request for audit records: its parameters, and the cursor that says how far it has come."""

import contextlib
import dataclasses
import datetime
import difflib
import re
from collections.abc import Callable, Iterable
from typing import TypeVar

from sandgate import audit, quantities
from sandgate.files import Failure
from sandgate.rules import automaton, pattern

T = TypeVar("T")

_CURSOR = re.compile(r"1-(\d{1,17})-(\d{0,17})-(\d{0,9})", re.ASCII)
# kubectl adds it for --request-timeout.
_NOT_OURS = "timeout"


@dataclasses.dataclass(frozen=True)
class Cursor:
    """Every record before `at` has been sent, unless some are `owed`."""

    at: int
    # Where reading stops. None while following with no end.
    end: int | None
    # The start of a tail is still being sought: it is this many records before `at`.
    owed: int | None = None

    @property
    def done(self) -> bool:
        return self.owed is None and self.end is not None and self.at >= self.end

    def __str__(self) -> str:
        return "-".join("" if each is None else str(each) for each in (1, self.at, self.end, self.owed))


@dataclasses.dataclass(frozen=True)
class Query:
    filter: audit.Filter
    since: int = 0
    until: int | None = None
    tail: int | None = None
    follow: bool = False
    uid: str | None = None
    cursor: Cursor | None = None

    def first_cursor(self, *, horizon: int) -> Cursor:
        """`horizon` is the time up to which the store can be read now."""
        present = horizon if self.until is None else min(horizon, self.until)
        end = self.until if self.follow else present
        if self.tail is None:
            return Cursor(self.since, end)
        return Cursor(max(present, self.since), end, self.tail or None)

    def next_read(self, scope: audit.Scope, cursor: Cursor, *, horizon: int) -> audit.Read:
        if cursor.owed:
            start = min(self.since, cursor.at)
            return audit.Read(scope=scope, filter=self.filter, start=start, end=cursor.at, last=cursor.owed)
        end = horizon if cursor.end is None else min(horizon, cursor.end)
        return audit.Read(scope=scope, filter=self.filter, start=cursor.at, end=max(end, cursor.at))


def advance(cursor: Cursor, read: audit.Read, page: audit.Page) -> Cursor:
    owed = (cursor.owed or 0) - page.count
    return Cursor(page.reached, cursor.end, owed if owed > 0 and page.reached > read.start else None)


def parse(parameters: Iterable[tuple[str, str]], *, now: int) -> Query:
    given: dict[str, str] = {}
    for name, value in parameters:
        if name not in audit.PARAMETERS and name != _NOT_OURS:
            raise _bad(repr(name[:80]), f"there is no such parameter; {_instead(name, audit.PARAMETERS)}")
        if name in given:
            raise _bad(name, "it is given twice; give it once")
        given[name] = value

    def field(name: str, read: Callable[[str], T]) -> T | None:
        try:
            return read(given[name]) if name in given else None
        except ValueError as error:
            raise _bad(name, str(error)) from error

    field("path", path_test)
    query = Query(
        audit.Filter(
            path=given.get("path"),
            verdict=field("verdict", _verdict),
            operations=field("operation", _operations) or (),
        ),
        since=field("since", lambda text: parse_time(text, now=now)) or 0,
        until=field("until", lambda text: parse_time(text, now=now)),
        tail=field("tail", _count),
        follow=field("follow", _flag) or False,
        uid=given.get("uid"),
        cursor=field("cursor", _cursor),
    )
    if query.cursor is None and query.until is not None and query.until < query.since:
        raise _bad("until", "it is earlier than since; swap them")
    return query


def parse_time(text: str, *, now: int) -> int:
    with contextlib.suppress(ValueError):
        return max(0, now - quantities.to_seconds(text) * audit.SECOND)
    with contextlib.suppress(ValueError):
        # A + that was not escaped arrives as a space.
        moment = datetime.datetime.fromisoformat(re.sub(r" (?=\d\d:\d\d$)", "+", text))
        if moment.tzinfo is not None:
            return min(max(0, audit.microseconds(moment)), 10**17 - 1)
    raise ValueError(
        f"{text[:80]!r} is not a time; write 2026-03-02T09:00:00Z, or 90s, 1h or 7d for that long ago"
    )


def path_test(text: str) -> Callable[[bytes], bool]:
    """Raises ValueError, with the remedy."""
    if not text.startswith("/"):
        raise ValueError(
            "it is not absolute; write it as the sandbox sees it, such as /workspace/src or /**/.env"
        )
    if not re.search(r"[*?\[\\]", text):
        if not {"", ".", ".."}.isdisjoint(text.removesuffix("/").split("/")[1:]):
            raise ValueError("it has a doubled slash, a . or a ..; write the path without it")
        directory = text.removesuffix("/").encode(errors="surrogateescape") + b"/"
        return lambda path: (path + b"/").startswith(directory)
    parsed = pattern.parse(text)
    machine = automaton.Automaton([(parsed, False)])

    def matches(path: bytes) -> bool:
        if not (path + b"/").startswith(parsed.prefix):
            return False
        state = machine.start
        for byte in path[1:] + b"/":
            state = machine.read(state, byte)
        return bool(state >> machine.spans[0].end & 1)

    return matches


def _verdict(text: str) -> audit.Verdict:
    if text not in ("allowed", "denied"):
        raise ValueError(f"{text[:80]!r} is not a verdict; use allowed or denied")
    return "allowed" if text == "allowed" else "denied"


def _operations(text: str) -> tuple[str, ...]:
    for each in text.split(","):
        if each not in audit.OPERATIONS:
            raise ValueError(f"{each[:80]!r} is not an operation; {_instead(each, audit.OPERATIONS)}")
    return tuple(text.split(","))


def _count(text: str) -> int:
    if not re.fullmatch(r"\d{1,9}", text, re.ASCII):
        raise ValueError(f"{text[:80]!r} is not a count; give a whole number below a billion, such as 20")
    return int(text)


def _flag(text: str) -> bool:
    if text not in ("true", "1", "false", "0"):
        raise ValueError(f"{text[:80]!r} is neither; use true or false")
    return text in ("true", "1")


def _cursor(text: str) -> Cursor | None:
    if not text:
        return None
    match = _CURSOR.fullmatch(text)
    if match is None:
        raise ValueError(
            "it is not from this API; pass on the last Cursor line's as it came, or leave it out"
        )
    at, end, owed = match.groups()
    return Cursor(int(at), int(end) if end else None, int(owed or 0) or None)


def _instead(word: str, known: Iterable[str]) -> str:
    near = difflib.get_close_matches(word[:80], list(known), n=1)
    return f"did you mean {near[0]}?" if near else f"use {', '.join(known)}"


def _bad(name: str, fault: str) -> Failure:
    return Failure(400, "BadRequest", f"{name}: {fault}")
