"""Checking the rights of an object's creator, for a source that may not have existed at admission."""

from collections.abc import Iterable

from sandgate import checkpoints, permissions, stamps
from sandgate.models.base import Metadata
from sandgate.reasons import Blocked, Reason
from sandgate_operator.authorization import root_filesystems
from sandgate_operator.runtime.context import Context


def origin_of(meta: Metadata) -> stamps.Origin:
    origin = stamps.read(meta.annotations, stamps.ORIGIN, stamps.Origin)
    if origin is None:
        raise Blocked(Reason.INVALID_SPEC, "This object never passed admission; create another.")
    return origin


async def require_may_copy(
    context: Context, meta: Metadata, source: str, catalog_entry: permissions.Record
) -> None:
    if not catalog_entry.permissions:
        return
    origin = origin_of(meta)
    user = {"user": origin.creator, "groups": origin.groups}
    if origin.creator != catalog_entry.owner and not await context.api.allows(
        user, "administer", "sandboxes", meta.namespace
    ):
        raise Blocked(
            Reason.SOURCE_DENIED,
            f"{source} has permissions, so only {catalog_entry.owner} or an admin may copy it; "
            f"this was created by {origin.creator}.",
        )


async def require_entry(
    context: Context, meta: Metadata, sandbox: str, required: Iterable[checkpoints.Guard]
) -> None:
    origin = origin_of(meta)
    user = {"user": origin.creator, "groups": origin.groups}
    if why := await root_filesystems.refusal(context.api, meta.namespace, user, required):
        raise Blocked(Reason.SOURCE_DENIED, f"{origin.creator} may not copy Sandbox {sandbox}: {why}.")
