"""Fetching audit records, with no gap or repeat when a connection breaks."""

import asyncio
import contextlib
import dataclasses
import datetime
import time
from collections.abc import AsyncGenerator, AsyncIterator, Sequence

from sandgate.client._http import connection as http
from sandgate.client._http import response
from sandgate.client._log import logger
from sandgate.client._objects.kinds import SANDBOXES
from sandgate.client._objects.namespace import Namespace
from sandgate.client._text import Json
from sandgate.client.errors import ApiError, Timeout, Unreachable

# A time, or text as the route takes it: RFC 3339, or as long ago as `1h`.
Moment = datetime.datetime | str

RETRY_SECONDS = 1.0
# How long reading goes on trying with no progress. Following never gives up.
PATIENCE = 30.0
_SILENCE = 40


@dataclasses.dataclass(frozen=True, kw_only=True)
class AuditRecord:
    time: datetime.datetime
    sandbox: str
    operation: str
    verdict: str
    path: str | None
    rule: str | None
    user: str | None
    count: int
    # The whole record, with every field of docs/reference/audit.md.
    document: Json = dataclasses.field(repr=False)


def query(
    *,
    follow: bool,
    denied: bool,
    path: str | None,
    operation: str | Sequence[str] | None,
    since: Moment | None,
    until: Moment | None,
    tail: int | None,
) -> dict[str, http.Value]:
    return {
        "follow": follow or None,
        "verdict": "denied" if denied else None,
        "path": path,
        "operation": operation if isinstance(operation, str) else ",".join(operation or ()) or None,
        "since": _moment(since),
        "until": _moment(until),
        "tail": tail,
    }


async def records(
    namespace: Namespace, sandbox: str, asked: http.Query, *, plural: str = SANDBOXES
) -> AsyncIterator[AuditRecord]:
    async with contextlib.aclosing(batches(namespace, sandbox, asked, float("inf"), plural=plural)) as found:
        async for batch in found:
            for each in batch:
                yield AuditRecord(
                    time=datetime.datetime.fromisoformat(each["time"]),
                    sandbox=each["sandbox"],
                    operation=each["operation"],
                    verdict=each["verdict"],
                    path=each.get("path"),
                    rule=each.get("rule"),
                    user=each.get("user"),
                    count=each["count"],
                    document=each,
                )


async def batches(
    namespace: Namespace, sandbox: str, asked: http.Query, seconds: float, *, plural: str = SANDBOXES
) -> AsyncGenerator[list[Json], None]:
    """Until there are no more, or so long has passed."""
    follows, deadline = bool(asked.get("follow")), time.monotonic() + seconds
    cursor, warned, heard = None, None, None
    while time.monotonic() < deadline:
        try:
            async with contextlib.aclosing(
                answer(namespace, sandbox, {**asked, "cursor": cursor}, deadline, plural=plural)
            ) as marked:
                async for found, mark in marked:
                    yield found
                    if mark.get("warning") not in (None, warned):
                        logger.warning("%s", mark["warning"])
                    if mark["done"]:
                        return
                    cursor, warned, heard = mark["cursor"], mark.get("warning"), time.monotonic()
        except (ApiError, Unreachable) as error:
            if time.monotonic() >= deadline:
                break
            passing = not isinstance(error, ApiError) or error.code >= 500 or error.code == 429
            if not passing or heard is None or (not follows and time.monotonic() > heard + PATIENCE):
                raise
            if warned != "interrupted":
                logger.warning("interrupted, and will go on where it stopped: %s", error)
            warned = "interrupted"
            await asyncio.sleep(RETRY_SECONDS)
    if not follows:
        raise Timeout(f"not finished after {seconds:g} s; narrow it with `since=` or `tail=`")


async def answer(
    namespace: Namespace, sandbox: str, asked: http.Query, deadline: float, *, plural: str = SANDBOXES
) -> AsyncGenerator[tuple[list[Json], Json], None]:
    """One request's batches. Records that no cursor follows are dropped, since they will come again."""
    silence = max(0.01, min(_SILENCE, deadline - time.monotonic()))
    path, is_whole = namespace.path(plural, sandbox, "audit", api=http.DATA), False
    found: list[Json] = []
    with await namespace.connection.open("GET", path, asked, silence=silence) as lines:
        lines.end_by(deadline)
        async for line in lines.lines():
            document = response.parse(line)
            if is_whole := document.get("kind") == "Cursor":
                yield found, document
                found = []
            else:
                found.append(document)
    if not is_whole:
        raise response.cut_off("it has no cursor")


def _moment(given: Moment | None) -> str | None:
    return given.astimezone(datetime.UTC).isoformat() if isinstance(given, datetime.datetime) else given
