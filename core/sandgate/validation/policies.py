"""What a SandboxPolicy may not say."""

from collections.abc import Iterator

from sandgate import names
from sandgate.models import policy
from sandgate.quantities import to_bytes
from sandgate.validation import problems
from sandgate.validation.problems import Problem


def check(given: policy.SandboxPolicy) -> Iterator[Problem]:
    if given.metadata.name != policy.NAME:
        yield Problem("metadata.name", f"only the policy named {policy.NAME} has any effect; name it that")
    limits, defaults = given.spec.limits or policy.Limits(), given.spec.defaults or policy.Defaults()
    if limits.storage is not None and defaults.drive_quota is None:
        message = "refuses every new Drive that states no quota; set defaults.driveQuota"
        yield Problem("spec.limits.storage", message, warning=True)
    elif (
        limits.storage and defaults.drive_quota and to_bytes(defaults.drive_quota) > to_bytes(limits.storage)
    ):
        yield Problem(
            "spec.defaults.driveQuota", "is over limits.storage, so no Drive could have it; lower it"
        )
    if given.spec.allowed_templates == []:
        yield Problem(
            "spec.allowedTemplates", "allows none, so no Sandbox can be created or resumed", warning=True
        )
    for index, key in enumerate(given.spec.protected_labels):
        field = f"spec.protectedLabels[{index}]"
        if key.startswith(names.PREFIX):
            yield Problem(field, f"users cannot set {names.PREFIX} labels anyway; remove it")
        elif fault := problems.label_fault(key, ""):
            yield Problem(field, fault)
