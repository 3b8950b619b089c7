"""Having an agent delete the audit records that have expired, and merge old ones."""

from sandgate import quantities
from sandgate.reasons import Blocked
from sandgate_operator.agents import audit_requests
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime.context import Context

_MIN_INTERVAL_SECONDS, _MAX_INTERVAL_SECONDS = 10, 600


async def reconcile(context: Context, _: Key) -> float:
    """One agent goes through the whole store, so the records' namespace and node need not exist."""
    try:
        finished = await audit_requests.expire(context.agents)
    except Blocked:
        return _MIN_INTERVAL_SECONDS
    keep = quantities.to_seconds(context.settings.audit.keep)
    return min(max(keep / 10, _MIN_INTERVAL_SECONDS), _MAX_INTERVAL_SECONDS) if finished else 0
