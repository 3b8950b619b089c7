"""A SandboxPolicy's reconcile, which only writes its status. Admission is what applies the policy."""

import time

from sandgate import conditions
from sandgate.models.policy import PolicyStatus
from sandgate.reasons import Blocked
from sandgate_operator.authorization import reserving
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime import reporting
from sandgate_operator.runtime.context import Context


async def reconcile(context: Context, key: Key) -> float | None:
    table, now = context.cache.policies, time.time()
    if (policy := table.get(key)) is None:
        return None
    reserved = [each for each in reserving.reservations_in(table.items[key]) if each.expires > now]
    findings = conditions.summary(policy if isinstance(policy, Blocked) else None)
    await reporting.set_status(
        context, table, table.items[key], PolicyStatus(reservations=reserved), findings
    )
    return max((each.expires - now for each in reserved), default=None)
