"""The mutating webhook: it records who made an object, and keeps that record through edits."""

import datetime

from sandgate import stamping, stamps
from sandgate.models.sandbox import Sandbox
from sandgate_operator.admission import policy, validate
from sandgate_operator.admission.review import Admitted, Review
from sandgate_operator.cluster import api
from sandgate_operator.context import Context


async def admit(_: Context, review: Review) -> Admitted:
    # The API server checks the schema between the two webhooks, in words that give no remedy.
    parsed = validate.parse_if_edited(review)
    if review.resource in validate.UNOWNED:
        return Admitted()
    if review.operation == "UPDATE":
        return Admitted(changed=stamping.carried_over(review.new, review.old, user=review.user))

    labels, template, default_mode = {}, None, "Shared"
    if isinstance(parsed, Sandbox):
        labels, default_mode = parsed.metadata.labels, (await policy.of(review)).default_access_mode
        template = await review.client.find(api.TEMPLATES, review.namespace, parsed.spec.template)
    origin = stamps.Origin(
        creator=review.user,
        groups=review.groups,
        created=datetime.datetime.now(datetime.UTC).isoformat(timespec="microseconds"),
        labels=labels,
        # Only its version: anyone who can reach this port can ask, so no answer holds a template.
        template_version=template["metadata"]["resourceVersion"] if template else None,
    )
    return Admitted(changed=stamping.created(review.new, origin, default_mode=default_mode))
