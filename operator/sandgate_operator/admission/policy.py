"""The namespace's SandboxPolicy, as it bears on one request."""

from collections.abc import Mapping

from sandgate.models import policy
from sandgate.validation import shape
from sandgate.validation.problems import Invalid
from sandgate_operator.admission.review import Forbidden, Review
from sandgate_operator.cluster import api


async def of(review: Review) -> policy.PolicySpec:
    item = await review.client.find(api.POLICIES, review.namespace, policy.NAME)
    try:
        return shape.parse(policy.SandboxPolicy, item).spec if item else policy.PolicySpec()
    except Invalid as error:
        raise Forbidden(
            f"the namespace's SandboxPolicy is not valid ({error}); ask an admin to mend it"
        ) from error


async def unusable(review: Review, labels: Mapping[str, str]) -> list[str]:
    """The protected ones among these labels that the user may not use, as `key=value`."""
    protected = (await of(review)).protected_labels if labels else []
    pairs = [f"{key}={labels[key]}" for key in protected if key in labels]
    return [pair for pair in pairs if not await review.may("use", "labels", pair)]
