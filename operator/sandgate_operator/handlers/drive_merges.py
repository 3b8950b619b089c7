"""A DriveMerge's admission, and what a change to one means."""

import kopf

from sandgate.models.base import Json
from sandgate.models.merge import DriveMerge
from sandgate.validation import merges
from sandgate.validation.problems import Problem
from sandgate_operator.admission import stamp, user_rights, validate
from sandgate_operator.admission.kopf_bridge import STAMP, VALIDATE, WRITES, mutating, validating
from sandgate_operator.admission.review import Review
from sandgate_operator.handlers import dependents
from sandgate_operator.handlers.registry import REGISTRY, cached
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import key_of
from sandgate_operator.runtime.context import Context


@kopf.on.mutate(*api.DRIVE_MERGES.selector, id=STAMP, when=WRITES, registry=REGISTRY)
@mutating
async def stamp_drive_merge(review: Review) -> Json:
    validate.parse_if_edited(review, DriveMerge)
    return await stamp.with_origin(review)


@kopf.on.validate(*api.DRIVE_MERGES.selector, id=VALIDATE, when=WRITES, registry=REGISTRY)
@validating
async def validate_drive_merge(context: Context, review: Review) -> list[Problem]:
    merge, found = validate.parse_and_check_blanks(review, DriveMerge)
    if merge is not None:
        # It has its creator's rights, so nobody may steer it.
        found += (
            [Problem("spec", "cannot change; create another DriveMerge")]
            if review.old
            else merges.check(merge)
        )
    return found + await user_rights.ownership_problems(review)


@kopf.on.event(*api.DRIVE_MERGES.selector, registry=REGISTRY)
@cached(api.DRIVE_MERGES)
def drive_merge_changed(context: Context, old: Json | None, new: Json | None) -> None:
    # Each reconcile tries the merge, so the status that one writes must not start another.
    if dependents.spec_version(old) != dependents.spec_version(new) or (
        new and "conditions" not in new["status"]
    ):
        context.queues.drive_merges.add(key_of(new or old or {}))
