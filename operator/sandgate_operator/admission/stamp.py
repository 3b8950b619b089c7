"""The mutating webhook: it records who made an object, and keeps that record through edits."""

import asyncio
import datetime

from sandgate import stamping, stamps
from sandgate.models.sandbox import Sandbox
from sandgate_operator.admission import policy, sources, validate
from sandgate_operator.admission.review import Admitted, Review
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context


async def admit(_: Context, review: Review) -> Admitted:
    # The API server checks the schema between the two webhooks, in words that give no remedy.
    parsed = validate.parse_if_edited(review)
    if review.resource in validate.UNOWNED:
        return Admitted()
    if review.operation == "UPDATE":
        return Admitted(changed=stamping.carried_over(review.new, review.old, user=review.user))

    manifest, labels, template, stated, default_mode = review.new, {}, None, None, "Shared"
    if isinstance(parsed, Sandbox):
        name, labels = parsed.spec.template, parsed.metadata.labels
        source = await sources.find(review, parsed.spec.source) if parsed.spec.source else None
        if source is not None and parsed.spec.may_inherit_template:
            name = source.template
            manifest = manifest | {"spec": manifest["spec"] | {"template": name}}
        stated, template = await asyncio.gather(
            policy.read(review), review.client.find(api.TEMPLATES, review.namespace, name)
        )
        if source is None and parsed.spec.may_inherit_template:
            template = None
        # A fork must not open its source's files to everyone by default.
        may_open = parsed.spec.source is None or (source is not None and source.is_shared)
        default_mode = policy.parse(stated).default_access_mode if may_open else "Private"
    origin = stamps.Origin(
        creator=review.user,
        groups=review.groups,
        created=datetime.datetime.now(datetime.UTC).isoformat(timespec="microseconds"),
        labels=labels,
        # Only its version: anyone who can reach this port can ask, so no answer holds a template.
        template_version=template["metadata"]["resourceVersion"] if template else None,
        policy_version=stated["metadata"]["resourceVersion"] if stated else None,
    )
    return Admitted(changed=stamping.created(manifest, origin, default_mode=default_mode))
