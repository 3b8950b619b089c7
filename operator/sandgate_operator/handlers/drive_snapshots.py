"""A DriveSnapshot's admission, and what a change to one means."""

import kopf

from sandgate.models.base import Json
from sandgate.models.snapshot import DriveSnapshot
from sandgate.validation.problems import Problem
from sandgate_operator.admission import stamp, user_rights, validate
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


@kopf.on.mutate(*api.DRIVE_SNAPSHOTS.selector, id=STAMP, when=WRITES, registry=REGISTRY)
@mutating
async def stamp_drive_snapshot(review: Review) -> Json:
    validate.parse_if_edited(review, DriveSnapshot)
    return await stamp.with_origin(review)


@kopf.on.validate(*api.DRIVE_SNAPSHOTS.selector, id=VALIDATE, when=WRITES_AND_DELETES, registry=REGISTRY)
@validating
async def validate_drive_snapshot(context: Context, review: Review) -> list[Problem]:
    _, found = validate.parse_and_check_blanks(review, DriveSnapshot)
    return found + await user_rights.ownership_problems(review)


@kopf.on.event(*api.DRIVE_SNAPSHOTS.selector, registry=REGISTRY)
@cached(api.DRIVE_SNAPSHOTS)
def drive_snapshot_changed(context: Context, old: Json | None, new: Json | None) -> None:
    namespace, name = key = key_of(new or old or {})
    # Each reconcile asks the store, so the status that one writes must not start another.
    edited = dependents.spec_version(old) != dependents.spec_version(new)
    if edited or (new and "conditions" not in new["status"]):
        context.queues.drive_snapshots.add(key)
    # These are the Drives that fork it, or are restored to it.
    context.queues.drives.add(*context.cache.drives.tagged(namespace, f"snapshot/{name}"))
