"""A SandboxTemplate's admission, and what a change to one means."""

import kopf

from sandgate.models.base import Json
from sandgate.models.template import SandboxTemplate
from sandgate.validation import pod_metadata, problems, templates
from sandgate.validation.problems import Problem
from sandgate_operator.admission import user_rights, validate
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


@kopf.on.mutate(*api.TEMPLATES.selector, id=STAMP, when=WRITES, registry=REGISTRY)
@mutating
async def stamp_template(review: Review) -> None:
    """It has no owner, and gets no stamp. Only its shape is checked here."""
    validate.parse_if_edited(review, SandboxTemplate)


@kopf.on.validate(*api.TEMPLATES.selector, id=VALIDATE, when=WRITES_AND_DELETES, registry=REGISTRY)
@validating
async def validate_template(context: Context, review: Review) -> list[Problem]:
    template, found = validate.parse_and_check_blanks(review, SandboxTemplate)
    if template is not None:
        found += templates.check(template)
        prefixes = context.settings.sandboxes.allowed_key_prefixes
        found += pod_metadata.check(template.spec.pod, allowed_prefixes=prefixes)
        found += await user_rights.template_problems(review)
        # A pod can be made only from a template that has no errors.
        problems.refuse_errors(found)
        found += await validate.pod_problems(context, review, template.spec)
    return found


@kopf.on.event(*api.TEMPLATES.selector, registry=REGISTRY)
@cached(api.TEMPLATES)
def template_changed(context: Context, old: Json | None, new: Json | None) -> None:
    key = key_of(new or old or {})
    context.queues.templates.add(key)
    if dependents.spec_version(old) != dependents.spec_version(new):
        context.queues.sandboxes.add(*context.cache.sandboxes_of_template(key))
