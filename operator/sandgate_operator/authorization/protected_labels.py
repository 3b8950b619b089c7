"""Protected labels: which of them a user may not use. Under a policy that is not valid, none passes."""

from collections.abc import Mapping

from sandgate.models import policy
from sandgate.models.base import Json
from sandgate.validation import policies, problems, shape
from sandgate_operator.kube import api


class InvalidPolicy(Exception):
    """It may have been stored while admission was away, and a misspelling must not lift a protection."""


async def read(client: api.Api, namespace: str) -> Json | None:
    return await client.find(api.POLICIES, namespace, policy.NAME)


def parse(item: Json | None) -> policy.PolicySpec:
    if item is None:
        return policy.PolicySpec()
    try:
        stated = shape.parse(policy.SandboxPolicy, item)
        problems.refuse_errors(policies.check(stated))
    except problems.Invalid as error:
        message = f"the namespace's SandboxPolicy is not valid ({error}); ask an admin to mend it"
        raise InvalidPolicy(message) from error
    return stated.spec


async def unusable(
    client: api.Api, namespace: str, user: Json, labels: Mapping[str, str], *, stated: Json | None
) -> list[str]:
    """As `key=value`. `user` is as in a SubjectAccessReview, and `stated` is the namespace's policy."""
    pairs = [f"{key}={labels[key]}" for key in parse(stated).protected_labels if key in labels]
    return [pair for pair in pairs if not await client.allows(user, "use", "labels", namespace, pair)]
