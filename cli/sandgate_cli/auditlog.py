"""Fetching audit records, with no gap or repeat when a connection breaks, and wording them."""

import datetime
import json
import math
import time
from collections.abc import Iterator, Mapping

from sandgate_cli import text
from sandgate_cli.cluster import Cluster, Json
from sandgate_cli.failure import Failure, Rejected, Unreachable

Query = Mapping[str, str | int | None]

RETRY_SECONDS = 1.0
# How long reading goes on trying with no progress. Following never gives up.
PATIENCE = 30.0
_SILENCE = 40


def batches(cluster: Cluster, sandbox: str, query: Query) -> Iterator[list[Json]]:
    """Until there are no more, or --timeout has passed."""
    follows = bool(query.get("follow"))
    deadline = time.monotonic() + (cluster.options.timeout or math.inf)
    cursor, warned, heard = None, None, None
    while time.monotonic() < deadline:
        try:
            for records, mark in answer(cluster, sandbox, {**query, "cursor": cursor}, deadline=deadline):
                yield records
                if mark.get("warning") not in (None, warned):
                    text.warn(mark["warning"])
                if mark["done"]:
                    return
                cursor, warned, heard = mark["cursor"], mark.get("warning"), time.monotonic()
        except (Rejected, Unreachable) as error:
            if time.monotonic() >= deadline:
                break
            passing = not isinstance(error, Rejected) or error.code >= 500 or error.code == 429
            if not passing or heard is None or (not follows and time.monotonic() > heard + PATIENCE):
                raise
            if warned != "interrupted":
                text.warn(f"interrupted, and will go on where it stopped: {error}")
            warned = "interrupted"
            time.sleep(RETRY_SECONDS)
    if not follows:
        raise Failure(f"not finished after {cluster.options.timeout:g} s; narrow it with --since or --tail")


def answer(
    cluster: Cluster, sandbox: str, query: Query, *, deadline: float
) -> Iterator[tuple[list[Json], Json]]:
    """One request's batches. Records that no cursor follows are dropped, since they will come again."""
    silence = max(0.01, min(_SILENCE, deadline - time.monotonic()))
    records: list[Json] = []
    rest, is_whole = b"", False
    with cluster.stream("GET", "sandboxes", sandbox, "audit", query=query, silence=silence) as response:
        response.end_by(deadline)
        for chunk in response.chunks():
            *lines, rest = (rest + chunk).split(b"\n")
            for line in map(_parse, lines):
                if is_whole := line.get("kind") == "Cursor":
                    yield records, line
                    records = []
                else:
                    records.append(line)
    if rest or not is_whole:
        raise Unreachable("the cluster's answer was cut off; try again")


def local_time(record: Json) -> str:
    return datetime.datetime.fromisoformat(record["time"]).astimezone().strftime("%Y-%m-%d %H:%M:%S")


def who(record: Json) -> str:
    if "user" in record:
        return str(record["user"])
    return f"{record.get('command') or '?'} (uid {record['uid']})" if "uid" in record else "-"


def what(record: Json) -> str:
    """The path, how often, and for a denial why."""
    subject = "(paths not kept)" if record.get("summary") else record["path"]
    parts = [subject, f"-> {record['target']}" if "target" in record else None]
    if record["count"] > 1:
        parts.append(f"x{record['count']:,}")
    if record["verdict"] == "denied" and (why := _why(record)):
        parts.append(f"[{why}]")
    return " ".join(filter(None, parts)) or "-"


def _why(record: Json) -> str | None:
    layer, rule = record.get("layer"), record.get("rule")
    if layer and rule:
        return f"{layer}: {record['access']} {rule}"
    if layer:
        return "the Drive's grant" if layer == "drive" else f"{layer}: no rule matches"
    return rule or record.get("error")


def _parse(line: bytes) -> Json:
    try:
        return dict(json.loads(line))
    except (TypeError, ValueError) as error:
        raise Failure("the answer is not one of Sandgate's; check --kubeconfig and --context") from error
