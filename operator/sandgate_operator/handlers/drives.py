"""A Drive's admission, and what a change to one means."""

import kopf

from sandgate import names
from sandgate.models.base import Json
from sandgate.models.drive import Drive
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


@kopf.on.mutate(*api.DRIVES.selector, id=STAMP, when=WRITES, registry=REGISTRY)
@mutating
async def stamp_drive(review: Review) -> Json:
    validate.parse_if_edited(review, Drive)
    return await stamp.with_origin(review)


@kopf.on.validate(*api.DRIVES.selector, id=VALIDATE, when=WRITES_AND_DELETES, registry=REGISTRY)
@validating
async def validate_drive(context: Context, review: Review) -> list[Problem]:
    drive, found = validate.parse_and_check_blanks(review, Drive)
    if drive is not None:
        found += await validate.drive_problems(context, review, drive)
    return found + await user_rights.ownership_problems(review)


@kopf.on.event(*api.DRIVES.selector, registry=REGISTRY)
@cached(api.DRIVES)
def drive_changed(context: Context, old: Json | None, new: Json | None) -> None:
    queues, cache = context.queues, context.cache
    namespace, name = key = key_of(new or old or {})
    queues.drives.add(key)
    if _shared_state(old) == _shared_state(new):
        return
    queues.drive_snapshots.add(*cache.drive_snapshots.tagged(namespace, f"drive/{name}"))
    queues.drive_merges.add(*cache.drive_merges.tagged(namespace, f"drive/{name}"))
    # These are its forks, made from the Drive itself or from the trash.
    for source in ("drive", "deleted"):
        queues.drives.add(*cache.drives.tagged(namespace, f"{source}/{name}"))
    if drafter := (new or old or {})["metadata"].get("labels", {}).get(names.DRAFT_LABEL):
        queues.sandboxes.add((namespace, drafter))
    for sandbox in cache.sandboxes_of_drive(key):
        queues.sandboxes.add(sandbox)
        dependents.queue_drives_of(context, cache.sandboxes.items[sandbox])


def _shared_state(drive: Json | None) -> object:
    """What other objects depend on. It leaves out the usage figures, which change all the time."""
    status = drive.get("status", {}) if drive else {}
    return (
        dependents.spec_version(drive),
        status.get("writer", {}).get("uid"),
        status.get("restored"),
        status.get("conditions"),
    )
