"""The namespace's SandboxPolicy, as it bears on one request."""

from collections.abc import Mapping

from sandgate.models import policy
from sandgate.models.base import Json
from sandgate_operator.admission.review import Review
from sandgate_operator.authorization import protected_labels

parse = protected_labels.parse


async def read(review: Review) -> Json | None:
    return await review.read_current(
        review.cache.policies, policy.NAME, review.origin.policy_version if review.origin else None
    )


async def unusable(review: Review, labels: Mapping[str, str]) -> list[str]:
    """The protected ones among these labels that the user may not use, as `key=value`."""
    stored_policy = await read(review) if labels else None
    return await protected_labels.unusable(
        review.client, review.namespace, review.subject, labels, stored_policy=stored_policy
    )
