"""What the mutating webhook does: it notes who made an object, and keeps that note through edits."""

import asyncio
import datetime

from sandgate import governing, references, stamping, stamps
from sandgate.models.base import Json
from sandgate.models.sandbox import Sandbox
from sandgate_operator.admission import policy, sources
from sandgate_operator.admission.review import Review
from sandgate_operator.kube import api


async def with_origin(review: Review) -> Json:
    """A new object with its origin stamped on it, or an edited one with its stamps put back."""
    if review.operation == "UPDATE":
        return stamping.carried_over(review.new, review.old, user=review.user)
    manifest = review.new
    if review.resource != api.DRIVE_MERGES.plural:
        manifest = governing.with_defaults(manifest, policy.parse(await policy.read(review)))
    return stamping.created(manifest, await _bound(review, _origin(review, labels={})), default_mode="Shared")


async def new_sandbox(review: Review, sandbox: Sandbox) -> Json:
    """A new Sandbox also gets its default access mode, and a fork gets its source's template."""
    manifest, spec, name = review.new, sandbox.spec, sandbox.spec.template
    source = await sources.find(review, spec.source) if spec.source else None
    if source is not None and spec.may_inherit_template:
        name = source.template
        manifest = manifest | {"spec": manifest["spec"] | {"template": name}}
    stored_policy, template = await asyncio.gather(
        policy.read(review), review.client.find(api.TEMPLATES, review.namespace, name)
    )
    if source is None and spec.may_inherit_template:
        template = None
    # A fork must not open its source's files to everyone by default.
    may_open = spec.source is None or (source is not None and source.is_shared)
    default_mode = policy.parse(stored_policy).default_access_mode if may_open else "Private"
    origin = _origin(review, labels=sandbox.metadata.labels, template=template, stored_policy=stored_policy)
    manifest = governing.with_defaults(manifest, policy.parse(stored_policy))
    return stamping.created(manifest, await _bound(review, origin), default_mode=default_mode)


async def _bound(review: Review, origin: stamps.Origin) -> stamps.Origin:
    """Tie a fork or a snapshot to the object that has its source's name now, if one has."""
    reference = references.source_of(review.new)
    if reference is None:
        return origin
    source = await review.client.find(api.OURS[reference.kind], review.namespace, reference.name)
    return references.bound_to(origin, source) if source else origin


def _origin(
    review: Review, *, labels: dict[str, str], template: Json | None = None, stored_policy: Json | None = None
) -> stamps.Origin:
    return stamps.Origin(
        creator=review.user,
        groups=review.groups,
        created=datetime.datetime.now(datetime.UTC).isoformat(timespec="microseconds"),
        labels=labels,
        # Only the version: anyone who can reach this port can ask, so no answer may contain a template.
        template_version=template["metadata"]["resourceVersion"] if template else None,
        policy_version=stored_policy["metadata"]["resourceVersion"] if stored_policy else None,
    )
