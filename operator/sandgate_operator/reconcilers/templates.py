"""A SandboxTemplate's status: whether it is valid, and whether its rules bind all its Sandboxes."""

from sandgate import claims, conditions
from sandgate.models.template import SandboxTemplate, TemplateStatus
from sandgate.reasons import Blocked, Reason
from sandgate_operator.cluster.cache import Key
from sandgate_operator.context import Context
from sandgate_operator.reconcilers import reporting


def rules_id(template: SandboxTemplate) -> str:
    return f"{template.metadata.uid}/{template.metadata.generation}"


async def reconcile(context: Context, key: Key) -> None:
    cache = context.cache
    template = cache.templates.get(key)
    if template is None:
        return
    users = cache.sandboxes_of_template(key)
    if isinstance(template, Blocked):
        invalid = conditions.Finding("RulesApplied", False, template.reason, "The old rules stay in force.")
        findings = [*conditions.summary(template), invalid]
    else:
        behind = sorted(each[1] for each in users if _is_behind(cache.sandboxes.get(each), template))
        rules = conditions.Finding("RulesApplied", True, Reason.APPLIED)
        if behind:
            message = f"The rules do not bind {len(behind)} Sandboxes yet, {behind[0]} among them."
            rules = conditions.Finding("RulesApplied", False, Reason.RULES_PENDING, message)
        findings = [*conditions.summary(None), rules]
    status = TemplateStatus(sandboxes=len(users))
    await reporting.set_status(context, cache.templates, cache.templates.items[key], status, findings)


def _is_behind(claim: claims.Stamped | Blocked | None, template: SandboxTemplate) -> bool:
    if not isinstance(claim, claims.Stamped) or claim.placement.pod is None:
        return False
    return claim.sandbox.status.template_rules != rules_id(template)
