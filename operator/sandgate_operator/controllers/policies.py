"""A SandboxPolicy's reconcile, which only writes its status. Admission is what applies the policy."""

from sandgate import conditions
from sandgate.models.base import Status
from sandgate.reasons import Blocked
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime import reporting
from sandgate_operator.runtime.context import Context


async def reconcile(context: Context, key: Key) -> None:
    table = context.cache.policies
    if (policy := table.get(key)) is not None:
        findings = conditions.summary(policy if isinstance(policy, Blocked) else None)
        await reporting.set_status(context, table, table.items[key], Status(), findings)
