"""Moving a Sandbox to its template as that is now."""

import uuid

from sandgate.client._commands import entering
from sandgate.client._objects import conditions
from sandgate.client._objects.kinds import TEMPLATES
from sandgate.client._objects.resource import Refused, Resource
from sandgate.client._text import Json
from sandgate.client.errors import Conflict, NotReady
from sandgate.reasons import Reason

# A setup that fails is not among these: the Sandbox then goes back by itself.
_MISTAKES = (conditions.MISTAKES - {Reason.SETUP_FAILED}) | {Reason.CHECKPOINT_FAILED, Reason.MOUNT_DENIED}


async def losses(sandbox: Resource) -> list[str]:
    from sandgate import stamps, upgrades
    from sandgate.models.template import SandboxTemplate
    from sandgate.validation import shape

    item = await sandbox.refresh()
    live = shape.parse(SandboxTemplate, await sandbox.namespace.get(TEMPLATES, item["spec"]["template"])).spec
    kept = stamps.read(item["metadata"].get("annotations", {}), stamps.TEMPLATE, stamps.TemplateCopy)
    return list(upgrades.losses(kept.spec() if kept else live, live))


async def upgrade(sandbox: Resource, *, timeout: float | None) -> str | None:
    """Returns the name of the snapshot from before."""
    name, token = sandbox.name, str(uuid.uuid4())

    def outcome(item: Json) -> Json:
        found: Json = item["status"].get("upgrade", {})
        return found if found.get("token") == token else {}

    def has_ended(item: Json) -> bool:
        if item["spec"].get("upgrade", {}).get("token") != token:
            raise Conflict(
                f"someone else changed spec.upgrade meanwhile; see: sandgate status {name}", code=409
            )
        if item["spec"].get("paused"):
            return bool(outcome(item)) and conditions.reason(item) == Reason.PAUSED
        return outcome(item).get("state") in ("Done", "RolledBack") and entering.is_up(item)

    await sandbox.patch({"spec": {"upgrade": {"token": token}}})
    try:
        await sandbox.wait(has_ended, mistakes=_MISTAKES, timeout=timeout)
    except Refused as refusal:
        if not outcome(sandbox.item):
            # Left there, it would take effect at some later moment.
            await sandbox.patch({"spec": {"upgrade": None}})
        raise NotReady(f"sandbox/{name} is not upgraded: {refusal}", reason=refusal.reason) from None
    if (ended := outcome(sandbox.item))["state"] == "RolledBack":
        raise NotReady(f"sandbox/{name} is back as it was: {ended['message']}", reason="UpgradeRolledBack")
    snapshot: str | None = ended.get("snapshot")
    return snapshot
