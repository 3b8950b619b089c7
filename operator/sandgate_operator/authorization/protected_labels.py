"""Which protected labels a user may not use. If the namespace's policy is not valid, every check fails."""

from collections.abc import Mapping

from sandgate.models import policy
from sandgate.models.base import Json
from sandgate.validation import policies, problems, shape
from sandgate_operator.kube import api


class InvalidPolicy(Exception):
    """The policy was stored without passing admission. A misspelling in it must not lift a protection."""


async def read(client: api.Api, namespace: str) -> Json | None:
    return await client.find(api.POLICIES, namespace, policy.NAME)


def parse(item: Json | None) -> policy.PolicySpec:
    if item is None:
        return policy.PolicySpec()
    try:
        parsed = shape.parse(policy.SandboxPolicy, item)
        problems.refuse_errors(policies.check(parsed))
    except problems.Invalid as error:
        message = f"the namespace's SandboxPolicy is not valid ({error}); ask an admin to mend it"
        raise InvalidPolicy(message) from error
    return parsed.spec


async def unusable(
    client: api.Api, namespace: str, user: Json, labels: Mapping[str, str], *, stored_policy: Json | None
) -> list[str]:
    """The protected labels that the user may not use, as `key=value`.

    `user` is as in a SubjectAccessReview.
    """
    pairs = [f"{key}={labels[key]}" for key in parse(stored_policy).protected_labels if key in labels]
    return [pair for pair in pairs if not await client.allows(user, "use", "labels", namespace, pair)]
