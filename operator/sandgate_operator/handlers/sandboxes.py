"""A Sandbox's admission, and what a change to one means."""

import dataclasses

import kopf

from sandgate import stamps
from sandgate.models.base import Json
from sandgate.models.sandbox import Sandbox
from sandgate.validation.problems import Problem
from sandgate_operator.admission import sandbox_policy, sources, stamp, user_rights, validate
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
from sandgate_operator.kube.cache import drives_named, key_of
from sandgate_operator.runtime.context import Context


@kopf.on.mutate(*api.SANDBOXES.selector, id=STAMP, when=WRITES, registry=REGISTRY)
@mutating
async def stamp_sandbox(review: Review) -> Json:
    sandbox = validate.parse_if_edited(review, Sandbox)
    if sandbox is not None and review.operation == "CREATE":
        return await stamp.new_sandbox(review, sandbox)
    return await stamp.with_origin(review)


@kopf.on.validate(*api.SANDBOXES.selector, id=VALIDATE, when=WRITES_AND_DELETES, registry=REGISTRY)
@validating
async def validate_sandbox(context: Context, review: Review) -> list[Problem]:
    refusals = await sandbox_policy.management_problems(review)
    if refusals or not review.new:
        return refusals
    sandbox, found = validate.parse_and_check_blanks(review, Sandbox)
    if sandbox is not None:
        if not review.old:
            origin = stamps.read(sandbox.metadata.annotations, stamps.ORIGIN, stamps.Origin)
            review = dataclasses.replace(review, origin=origin)
        found += await validate.sandbox_problems(review, sandbox)
        found += await validate.secret_problems(context, review, sandbox)
        found += await sources.sandbox_problems(review, sandbox)
        found += await sandbox_policy.template_problems(review, sandbox)
        found += await sandbox_policy.upgrade_problems(review, sandbox)
        found += await sandbox_policy.open_drive_problems(review, sandbox)
    found += await user_rights.ownership_problems(review)
    found += await user_rights.label_problems(review)
    found += await user_rights.restriction_problems(review)
    return found


@kopf.on.event(*api.SANDBOXES.selector, registry=REGISTRY)
@cached(api.SANDBOXES)
def sandbox_changed(context: Context, old: Json | None, new: Json | None) -> None:
    # Only the leader's queues accept keys. Return early, or the first listing would visit all of a Drive's
    # waiters once for each waiter.
    if not context.is_leader:
        return
    queues = context.queues
    for item in filter(None, (old, new)):
        namespace, _ = key = key_of(item)
        queues.sandboxes.add(key)
        if new is None:
            queues.denial_events.add(key)
        queues.templates.add((namespace, item["spec"]["template"]))
        dependents.queue_drives_of(context, item)
        dependents.queue_copies_of(context, key)
        if (
            new is None
            or old is None
            or old["metadata"].get("annotations") != new["metadata"].get("annotations")
        ):
            _queue_drives_of_competitors(context, item)


def _queue_drives_of_competitors(context: Context, sandbox: Json) -> None:
    """A Sandbox that stops waiting for one Drive can unblock another Sandbox's other Drives."""
    for name in drives_named(sandbox):
        for other in context.cache.sandboxes_of_drive((sandbox["metadata"]["namespace"], name)):
            dependents.queue_drives_of(context, context.cache.sandboxes.items[other])
