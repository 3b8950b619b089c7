"""A SandboxPolicy's admission, and what a change to one means."""

import kopf

from sandgate.models.base import Json
from sandgate.models.policy import SandboxPolicy
from sandgate.validation import policies
from sandgate.validation.problems import Problem
from sandgate_operator.admission import validate
from sandgate_operator.admission.kopf_bridge import (
    STAMP,
    VALIDATE,
    WRITES,
    WRITES_AND_DELETES,
    mutating,
    validating,
)
from sandgate_operator.admission.review import Review
from sandgate_operator.handlers import dependents
from sandgate_operator.handlers.registry import REGISTRY, cached
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import key_of
from sandgate_operator.runtime.context import Context


@kopf.on.mutate(*api.POLICIES.selector, id=STAMP, when=WRITES, registry=REGISTRY)
@mutating
async def stamp_policy(review: Review) -> None:
    """It has no owner and gets no stamp, because RBAC alone guards it. Only its shape is checked here."""
    validate.parse_if_edited(review, SandboxPolicy)


@kopf.on.validate(*api.POLICIES.selector, id=VALIDATE, when=WRITES_AND_DELETES, registry=REGISTRY)
@validating
async def validate_policy(context: Context, review: Review) -> list[Problem]:
    policy, found = validate.parse_and_check_blanks(review, SandboxPolicy)
    if policy is not None:
        found += policies.check(policy)
    return found


@kopf.on.event(*api.POLICIES.selector, registry=REGISTRY)
@cached(api.POLICIES)
def policy_changed(context: Context, old: Json | None, new: Json | None) -> None:
    """Admission reads the policy for each request. A Sandbox that it has held back may now go on."""
    context.queues.policies.add(key := key_of(new or old or {}))
    if dependents.spec_version(old) != dependents.spec_version(new):
        context.queues.sandboxes.add(*context.cache.sandboxes.tagged(key[0], "all"))
