"""The namespace's SandboxPolicy, as it bears on one request."""

from collections.abc import Mapping

from sandgate.models import policy
from sandgate.models.base import Json
from sandgate.validation import shape
from sandgate.validation.problems import Invalid
from sandgate_operator.admission.review import Forbidden, Review


async def read(review: Review) -> Json | None:
    return await review.recall(
        review.cache.policies, policy.NAME, review.origin.policy_version if review.origin else None
    )


def parse(item: Json | None) -> policy.PolicySpec:
    try:
        return shape.parse(policy.SandboxPolicy, item).spec if item else policy.PolicySpec()
    except Invalid as error:
        raise Forbidden(
            f"the namespace's SandboxPolicy is not valid ({error}); ask an admin to mend it"
        ) from error


async def unusable(review: Review, labels: Mapping[str, str]) -> list[str]:
    """The protected ones among these labels that the user may not use, as `key=value`."""
    protected = parse(await read(review)).protected_labels if labels else []
    pairs = [f"{key}={labels[key]}" for key in protected if key in labels]
    return [pair for pair in pairs if not await review.may("use", "labels", pair)]
