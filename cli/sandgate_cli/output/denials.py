"""The recent denials on the screen of `sandgate status`."""

import datetime
import time

from sandgate import ApiError, Error
from sandgate.client._text import Json
from sandgate_cli.cluster import Cluster
from sandgate_cli.output import audit, text

PATIENCE = 4.0
_SHOWN = 5


def describe(cluster: Cluster, item: Json, *, now: datetime.datetime) -> list[str]:
    """The rest of the screen is worth having, so this neither fails nor waits long."""
    from sandgate.client import _audit

    meta = item["metadata"]
    query = {"uid": meta["uid"], "verdict": "denied", "since": "24h", "tail": _SHOWN}
    unknown = [f"not known now; try: sandgate audit {meta['name']} --denied"]
    try:
        batches = list(
            cluster.iterate(_audit.answer(cluster.objects, meta["name"], query, time.monotonic() + PATIENCE))
        )
    except Error as error:
        is_closed = isinstance(error, ApiError) and error.code == 403
        return ["only its owner and admins may see them"] if is_closed else unknown
    _, mark = batches[-1]
    rows = [
        (
            f"{text.duration(text.since(each['time'], now))} ago",
            each["operation"],
            audit.who(each),
            audit.what(each),
        )
        for records, _ in batches
        for each in records
    ]
    if not mark["done"] or "warning" in mark:
        return [*text.table(rows), f"there may be more; see: sandgate audit {meta['name']} --denied"]
    return text.table(rows) or ["none in the last 24 hours"]
