"""Finding the source of a fork, a snapshot or a restore, and checking that this user may copy it."""

import contextlib
import dataclasses

from sandgate import checkpoints, claims, forks, stamps
from sandgate.models.base import Json
from sandgate.models.sandbox import Mount, Sandbox, Source
from sandgate.models.snapshot import SandboxSnapshot
from sandgate.reasons import Blocked
from sandgate.validation import sandboxes, shape
from sandgate.validation.problems import Invalid, Problem
from sandgate_operator.admission.review import Review
from sandgate_operator.authorization import root_filesystems
from sandgate_operator.kube import api


@dataclasses.dataclass(frozen=True)
class ResolvedSource:
    """The source's template, and the entry rules that protect its files."""

    template: str
    guards: list[checkpoints.Guard]
    # None if a snapshot does not say what they were.
    mounts: list[Mount] | None

    @property
    def is_shared(self) -> bool:
        return all(guard.sharing.mode == "Shared" for guard in self.guards)


async def find(review: Review, source: Source) -> ResolvedSource | None:
    """None if the source does not exist yet. The reconcile checks the creator's rights once it does."""
    if source.sandbox is not None:
        claim = _parse_sandbox(await review.client.find(api.SANDBOXES, review.namespace, source.sandbox))
        if claim is None:
            return None
        return ResolvedSource(claim.sandbox.spec.template, [forks.guard_of(claim)], claim.sandbox.spec.mounts)
    copy = _copy_stamp(
        await review.client.find(api.SANDBOX_SNAPSHOTS, review.namespace, source.snapshot or "-")
    )
    if copy is None:
        return None
    claim = _parse_sandbox(await review.client.find(api.SANDBOXES, review.namespace, copy.sandbox))
    mounts = copy.mounts()
    if mounts is None and claim and claim.sandbox.metadata.uid == copy.sandbox_uid:
        mounts = claim.sandbox.spec.mounts
    return ResolvedSource(copy.template, list(root_filesystems.guards_of_copy(copy, claim)), mounts)


async def snapshot_problems(review: Review, snapshot: SandboxSnapshot) -> list[Problem]:
    found = await find(review, Source(sandbox=snapshot.spec.sandbox)) if not review.old else None
    return await _entry_problems(review, "spec.sandbox", found.guards) if found else []


async def sandbox_problems(review: Review, sandbox: Sandbox) -> list[Problem]:
    spec = sandbox.spec
    if review.old:
        changed = spec.restore and review.new["spec"]["restore"] != review.old["spec"].get("restore")
        return await _restore_problems(review, spec.restore.snapshot) if spec.restore and changed else []
    if spec.restore:
        return [Problem("spec.restore", "a new Sandbox has no snapshots; to start from one, use spec.source")]
    found = await find(review, spec.source) if spec.source else None
    if found is None:
        return []
    # The source may have appeared since the stamping. Then the reconcile fills in the template.
    if found.template != spec.template and not spec.may_inherit_template:
        return [Problem("spec.template", f"a fork has its source's template, {found.template}; leave it out")]
    refusals = await _entry_problems(review, "spec.source", found.guards)
    return refusals or list(sandboxes.against_source(sandbox, found.mounts))


async def _restore_problems(review: Review, name: str) -> list[Problem]:
    field, claim = "spec.restore.snapshot", _parse_sandbox(review.old)
    item = await review.client.find(api.SANDBOX_SNAPSHOTS, review.namespace, name)
    copy = _copy_stamp(item)
    if claim is None:
        return [Problem("spec.restore", "the Sandbox is not valid as it is; mend it first")]
    if item is not None and "deletionTimestamp" in item["metadata"]:
        return [Problem(field, f"SandboxSnapshot {name} is being deleted; choose another")]
    if copy is None:
        # This check cannot be left to the reconcile, because nothing stores who asked for the restore.
        return [Problem(field, f"SandboxSnapshot {name} is missing or not taken yet; wait until it is Ready")]
    if copy.sandbox_uid != claim.sandbox.metadata.uid:
        return [
            Problem(field, "that is a snapshot of another Sandbox; to copy it, create one with spec.source")
        ]
    return await _entry_problems(review, "spec.restore", list(root_filesystems.guards_of_copy(copy, claim)))


async def _entry_problems(review: Review, field: str, required: list[checkpoints.Guard]) -> list[Problem]:
    why = await root_filesystems.refusal(review.client, review.namespace, review.subject, required)
    return [Problem(field, f"this needs the right to enter the Sandbox, and {why}")] if why else []


def _parse_sandbox(item: Json | None) -> claims.Stamped | None:
    with contextlib.suppress(Invalid, Blocked):
        return claims.Stamped.of(shape.parse(Sandbox, item)) if item else None
    return None


def _copy_stamp(item: Json | None) -> stamps.Copy | None:
    with contextlib.suppress(Blocked):
        return (
            stamps.read(item["metadata"].get("annotations", {}), stamps.COPY, stamps.Copy) if item else None
        )
    return None
