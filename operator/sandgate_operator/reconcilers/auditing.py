"""The audit log's upkeep: Events for denials, and having expired records deleted."""

import time

from sandgate import quantities
from sandgate.reasons import Blocked, Reason
from sandgate_operator.agents import auditing
from sandgate_operator.cluster.cache import Key
from sandgate_operator.context import Context
from sandgate_operator.reconcilers import reporting

EVENT_SECONDS = 300
_SOONEST, _LATEST = 10, 600


async def expire(context: Context, _: Key) -> float:
    """One agent goes through the whole store, so no namespace or node needs to exist any more."""
    try:
        finished = await auditing.expire(context.fleet)
    except Blocked:
        return _SOONEST
    keep = quantities.to_seconds(context.settings.audit.keep)
    return min(max(keep / 10, _SOONEST), _LATEST) if finished else 0


class Announcer:
    """Every member can read Events, so they hold a count and nothing of the records."""

    def __init__(self, context: Context) -> None:
        self._context = context
        # For each Sandbox: its UID, when it may have its next Event, and each pod's count at the last.
        self._told: dict[Key, tuple[str, float, dict[str, int]]] = {}

    async def reconcile(self, key: Key) -> float | None:
        item = self._context.cache.sandboxes.items.get(key)
        if item is None:
            self._told.pop(key, None)
            return None
        uid, now = item["metadata"]["uid"], time.monotonic()
        whose, quiet_until, told = self._told.get(key, (uid, now, {}))
        if whose == uid and now < quiet_until:
            return quiet_until - now
        reports = (report for _, report in self._context.fleet.reports_of(key) if report.sandbox_uid == uid)
        counts = {report.pod_uid: report.denials for report in reports}
        new = sum(max(0, count - told.get(pod, 0)) for pod, count in counts.items())
        if new:
            self._told[key] = uid, now + EVENT_SECONDS, counts
            what = "1 operation was" if new == 1 else f"{new:,} operations were"
            how = f"sandgate audit {key[1]} -n {key[0]} --denied"
            message = f"{what} denied. The owner and admins can see which with: {how}"
            await reporting.announce(self._context, item, Reason.ACCESS_DENIED, message)
        return None
