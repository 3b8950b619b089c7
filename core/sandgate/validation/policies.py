"""What a SandboxPolicy may not say."""

from collections.abc import Iterator

from sandgate import names
from sandgate.models import policy
from sandgate.validation import problems
from sandgate.validation.problems import Problem


def check(given: policy.SandboxPolicy) -> Iterator[Problem]:
    if given.metadata.name != policy.NAME:
        yield Problem("metadata.name", f"only the policy named {policy.NAME} has any effect; name it that")
    for index, key in enumerate(given.spec.protected_labels):
        field = f"spec.protectedLabels[{index}]"
        if key.startswith(names.PREFIX):
            yield Problem(field, f"users cannot set {names.PREFIX} labels anyway; remove it")
        elif fault := problems.label_fault(key, ""):
            yield Problem(field, fault)
