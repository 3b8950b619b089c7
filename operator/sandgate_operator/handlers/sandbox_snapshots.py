"""A SandboxSnapshot's admission, and what a change to one means."""

import kopf

from sandgate.models.base import Json
from sandgate.models.snapshot import SandboxSnapshot
from sandgate.validation.problems import Problem
from sandgate_operator.admission import sources, stamp, user_rights, validate
from sandgate_operator.admission.kopf_bridge import (
    STAMP,
    VALIDATE,
    WRITES,
    WRITES_AND_DELETES,
    mutating,
    validating,
)
from sandgate_operator.admission.review import Review
from sandgate_operator.handlers.registry import REGISTRY, cached
from sandgate_operator.kube import api
from sandgate_operator.kube.cache import key_of
from sandgate_operator.runtime.context import Context


@kopf.on.mutate(*api.SANDBOX_SNAPSHOTS.selector, id=STAMP, when=WRITES, registry=REGISTRY)
@mutating
async def stamp_sandbox_snapshot(review: Review) -> Json:
    validate.parse_if_edited(review, SandboxSnapshot)
    return await stamp.with_origin(review)


@kopf.on.validate(*api.SANDBOX_SNAPSHOTS.selector, id=VALIDATE, when=WRITES_AND_DELETES, registry=REGISTRY)
@validating
async def validate_sandbox_snapshot(context: Context, review: Review) -> list[Problem]:
    snapshot, found = validate.parse_and_check_blanks(review, SandboxSnapshot)
    if snapshot is not None:
        found += await sources.snapshot_problems(review, snapshot)
    return found + await user_rights.ownership_problems(review)


@kopf.on.event(*api.SANDBOX_SNAPSHOTS.selector, registry=REGISTRY)
@cached(api.SANDBOX_SNAPSHOTS)
def sandbox_snapshot_changed(context: Context, old: Json | None, new: Json | None) -> None:
    namespace, name = key = key_of(new or old or {})
    context.queues.sandbox_snapshots.add(key)
    # These are the Sandboxes that fork it, or are restored to it.
    context.queues.sandboxes.add(*context.cache.sandboxes.tagged(namespace, f"snapshot/{name}"))
