"""A SandboxTemplate's reconcile: its pool, its validity, and whether all its Sandboxes have its rules."""

from sandgate import claims, conditions
from sandgate.models.template import SandboxTemplate, TemplateStatus
from sandgate.reasons import Blocked, Reason
from sandgate_operator.controllers import pools
from sandgate_operator.kube.cache import Key
from sandgate_operator.runtime import reporting
from sandgate_operator.runtime.context import Context

_UNINSTALLING_POLL_SECONDS = 5


async def reconcile(context: Context, filler: pools.PoolFiller, key: Key) -> float | None:
    cache = context.cache
    item, template = cache.templates.items.get(key), cache.templates.get(key)
    living = isinstance(template, SandboxTemplate) and template.metadata.deletion_timestamp is None
    living &= not context.is_uninstalling
    pool_state = await filler.fill(
        key, template.spec if living and isinstance(template, SandboxTemplate) else None
    )
    if item is None or template is None:
        return None
    sandboxes = cache.sandboxes_of_template(key)
    if isinstance(template, Blocked):
        invalid = conditions.Finding("RulesApplied", False, template.reason, "The old rules stay in force.")
        findings = [*conditions.summary(template), invalid]
    else:
        behind = sorted(each[1] for each in sandboxes if _has_old_rules(cache.sandboxes.get(each), template))
        rules = conditions.Finding("RulesApplied", True, Reason.APPLIED)
        if behind:
            message = f"The rules do not bind {len(behind)} Sandboxes yet, {behind[0]} among them."
            rules = conditions.Finding("RulesApplied", False, Reason.RULES_PENDING, message)
        findings = [*conditions.summary(None), rules, pool_state.finding]
    status = TemplateStatus(sandboxes=len(sandboxes), idle=pool_state.ready)
    await reporting.set_status(context, cache.templates, item, status, findings)
    return _UNINSTALLING_POLL_SECONDS if context.is_uninstalling else pool_state.requeue_after


def _has_old_rules(claim: claims.Stamped | Blocked | None, template: SandboxTemplate) -> bool:
    if not isinstance(claim, claims.Stamped) or claim.placement.pod is None:
        return False
    return claim.sandbox.status.template_rules != template.rules_id
