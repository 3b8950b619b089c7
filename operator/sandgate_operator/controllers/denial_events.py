"""The audit log's upkeep: Events for denials, and having expired records deleted."""

import time

from sandgate.reasons import Reason
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context

EVENT_SECONDS = 300


class DenialReporter:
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
        reports = (report for _, report in self._context.agents.reports_of(key) if report.sandbox_uid == uid)
        counts = {report.pod_uid: report.denials for report in reports}
        new = sum(max(0, count - told.get(pod, 0)) for pod, count in counts.items())
        if new:
            self._told[key] = uid, now + EVENT_SECONDS, counts
            what = "1 operation was" if new == 1 else f"{new:,} operations were"
            how = f"sandgate audit {key[1]} -n {key[0]} --denied"
            message = f"{what} denied. The owner and admins can see which with: {how}"
            self._context.events.post(item, Reason.ACCESS_DENIED, message)
        return None
