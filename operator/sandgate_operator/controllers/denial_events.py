"""Events that tell a Sandbox's users that operations were denied."""

import time

from sandgate.reasons import Reason
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context

EVENT_SECONDS = 300


class DenialReporter:
    """Posts at most one Event for a Sandbox in EVENT_SECONDS.

    Every member can read Events, so one holds a count and nothing from the audit records.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        # For each Sandbox: its UID, when it may have its next Event, and each pod's count at its last Event.
        self._last_event: dict[Key, tuple[str, float, dict[str, int]]] = {}

    async def reconcile(self, key: Key) -> float | None:
        item = self._context.cache.sandboxes.items.get(key)
        if item is None:
            self._last_event.pop(key, None)
            return None
        uid, now = item["metadata"]["uid"], time.monotonic()
        last_uid, quiet_until, reported = self._last_event.get(key, (uid, now, {}))
        if last_uid == uid and now < quiet_until:
            return quiet_until - now
        reports = (report for _, report in self._context.agents.reports_of(key) if report.sandbox_uid == uid)
        counts = {report.pod_uid: report.denials for report in reports}
        new = sum(max(0, count - reported.get(pod, 0)) for pod, count in counts.items())
        if new:
            self._last_event[key] = uid, now + EVENT_SECONDS, counts
            what = "1 operation was" if new == 1 else f"{new:,} operations were"
            how = f"sandgate audit {key[1]} -n {key[0]} --denied"
            message = f"{what} denied. The owner and admins can see which with: {how}"
            self._context.events.post(item, Reason.ACCESS_DENIED, message)
        return None
