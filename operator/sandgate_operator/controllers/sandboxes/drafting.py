"""The Drive objects of a Sandbox's drafts."""

from collections.abc import Mapping

from sandgate import drafts, names, stamps
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.template import TemplateSpec
from sandgate.reasons import Blocked, Reason
from sandgate_operator.authorization import protected_labels, reserving
from sandgate_operator.controllers.drives import draft_reconcile
from sandgate_operator.controllers.sandboxes.handle import SandboxHandle
from sandgate_operator.drive_access import writers
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context


async def prepare(
    handle: SandboxHandle, template: TemplateSpec, held: Mapping[str, stamps.HeldDrive]
) -> list[Json]:
    """The objects that a new pod needs. A new draft has all that was written to its source before."""
    table, namespace = handle.context.cache.drives, handle.key[0]
    for each in held.values():
        found = table.items.get((namespace, each.draft or ""))
        if found and "deletionTimestamp" in found["metadata"]:
            raise Blocked(Reason.DRIVE_NOT_READY, f"Draft {each.draft} is being deleted. A new one follows.")
        if each.draft and not (found and "store" in found["status"]):
            await writers.flush(handle.context, (namespace, each.name))
    missing = _missing(handle, template, held)
    # The cache saves a claim a request where there is no limit.
    policy = handle.context.cache.policies.items.get((namespace, names.POLICY_NAME), {})
    for draft in missing if "limits" in policy.get("spec", {}) else ():
        try:
            why = await reserving.reserve(handle.context.api, draft, {})
        except protected_labels.InvalidPolicy as error:
            why = str(error)
        if why:
            raise Blocked(Reason.POLICY_REFUSED, f"A draft counts with its source's quota, and {why}.")
    return missing


async def create(context: Context, manifest: Json) -> None:
    meta = manifest["metadata"]
    try:
        context.cache.drives.put(await context.api.create(api.DRIVES, manifest))
    except api.ApiError as error:
        if error.code == 409 and (
            found := await context.api.find(api.DRIVES, meta["namespace"], meta["name"])
        ):
            context.cache.drives.put(found)
            _require_draft(found)
        elif error.code == 403:
            raise Blocked(
                Reason.POD_REJECTED, f"The draft {meta['name']} cannot be created: {error}"
            ) from error
        else:
            raise


async def require_objects(handle: SandboxHandle, template: TemplateSpec, placed: stamps.PlacedPod) -> None:
    """A warm claim is recorded while they are being made, so it may have been recorded without them."""
    for manifest in _missing(handle, template, placed.drives):
        await create(handle.context, manifest)


async def record_end(handle: SandboxHandle) -> None:
    """Before the Sandbox goes, because its last sharing decides who may read its drafts."""
    context, (namespace, name) = handle.context, handle.key
    for key in context.cache.drives.tagged(namespace, f"draft/{name}"):
        item = context.cache.drives.items.get(key)
        stamp = drafts.stamp_of(item["metadata"]["annotations"]) if item else None
        if item and stamp and stamp.sandbox_uid == handle.item["metadata"]["uid"]:
            await draft_reconcile.record(context, item, context.cache.sandboxes.get(handle.key), ending=True)


def _missing(
    handle: SandboxHandle, template: TemplateSpec, held: Mapping[str, stamps.HeldDrive]
) -> list[Json]:
    table, namespace, sandbox, manifests = handle.context.cache.drives, handle.key[0], handle.sandbox, []
    for mount_point, each in held.items():
        if each.draft and (found := table.items.get((namespace, each.draft))):
            _require_draft(found)
        elif each.draft and isinstance(source := table.get((namespace, each.name)), Drive):
            stamp = stamps.Draft(
                sandbox=sandbox.metadata.name,
                sandbox_uid=sandbox.metadata.uid,
                mount_point=mount_point,
                source=each.name,
                source_uid=each.uid,
                source_owner=source.spec.owner,
                path=each.grant.path,
                guard=drafts.guard_of(sandbox, template, handle.claim.origin.labels, mount_point),
            )
            manifests.append(drafts.manifest(each.draft, sandbox, source, stamp))
    return manifests


def _require_draft(item: Json) -> None:
    if not drafts.is_draft(item):
        name = item["metadata"]["name"]
        raise Blocked(
            Reason.DRIVE_IN_USE,
            f"Drive {name} has the name that the draft needs; delete it, or create another Sandbox.",
        )
