"""What a user gets on a Drive, a draft or a snapshot. A `user` is as in a SubjectAccessReview."""

import asyncio
import contextlib
import time
from typing import NamedTuple

from sandgate import (
    audit,
    change_orders,
    claims,
    drafts,
    drive_lifecycle,
    entry,
    files,
    identity,
    names,
    permissions,
    quantities,
    stamps,
    storage,
)
from sandgate.files import Failure
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.snapshot import DriveSnapshot
from sandgate.validation import problems, shape
from sandgate_operator.authorization import entering, protected_labels, root_filesystems
from sandgate_operator.kube import api
from sandgate_operator.runtime.context import Context

_STORED_WAIT_SECONDS = 10
_POLL_SECONDS = 0.1


class Access(NamedTuple):
    """A user's way into one Drive."""

    drive: Drive
    user: str
    side: change_orders.Side

    def reach(self, *, writing: bool) -> files.Reach:
        side, spec = self.side, self.drive.spec
        assert side.basis is not None
        is_draft = side.basis.name != side.name
        return files.Reach(
            namespace=self.drive.metadata.namespace,
            name=side.name,
            uid=side.uid,
            user=self.user,
            grant=permissions.Grant(False, change_orders.innermost([side.grant.path, side.folder]))
            if is_draft
            else side.grant,
            labels=None if is_draft else side.basis.labels,
            writing=writing,
            quota=None if spec.quota is None else quantities.to_bytes(spec.quota),
            basis=side.basis if is_draft else None,
            log=side.log,
        )


async def to_drive(
    context: Context, namespace: str, name: str, user: Json, labels: str | None, *, writing: bool
) -> Access:
    drive = governing = await stored_drive(context, namespace, name, writing=writing)
    if draft := drafts.stamp_of(drive.metadata.annotations):
        if writing:
            raise Failure(
                403, "Forbidden", f"Drive {name} is a draft, which only Sandbox {draft.sandbox} writes"
            )
        governing = await _source_of_draft(context, drive, draft, user)
    grant, identity_labels = await _grant(context, governing, user, labels)
    if writing and not grant.writable:
        raise Failure(
            403, "Forbidden", f"those labels may only read Drive {name}; ask its owner, {drive.spec.owner}"
        )
    meta = governing.metadata
    side = change_orders.Side(
        name=name,
        uid=drafts.stored_uid(name) if draft else meta.uid,
        log=audit.DriveLog(namespace, meta.name, meta.uid, governing.spec.owner or ""),
        basis=files.Basis(name=meta.name, uid=meta.uid, grant=grant, labels=identity_labels),
        folder=draft.path if draft else "/",
    )
    return Access(drive, user["user"], side)


async def to_snapshot(context: Context, namespace: str, name: str, user: Json) -> change_orders.Side:
    """As for a fork of it: anyone, or if its Drive has permissions, only the owner and admins."""
    item = await context.api.find(api.DRIVE_SNAPSHOTS, namespace, name)
    if item is None:
        raise Failure(
            404,
            "NotFound",
            f"there is no DriveSnapshot {name} in {namespace}; see `kubectl get drivesnapshots`",
        )
    stored, is_taken = await context.agents.ask_store(storage.FindSnapshot(namespace, name)), False
    with contextlib.suppress(problems.Invalid):
        is_taken = drive_lifecycle.is_taken(shape.parse(DriveSnapshot, item))
    if stored is None or not is_taken:
        raise Failure(
            503, "ServiceUnavailable", f"DriveSnapshot {name} is not ready; see its status, and try again"
        )
    record = stored.record
    if record.permissions and not await _manages(context, namespace, user, record.owner):
        raise Failure(
            403,
            "Forbidden",
            f"the Drive has permissions, so only {record.owner} or an admin may read DriveSnapshot {name}",
        )
    log = audit.DriveLog(namespace, stored.drive, record.uid or item["metadata"]["uid"], record.owner or "")
    return change_orders.Side(name=name, uid=item["metadata"]["uid"], log=log, is_snapshot=True)


async def _source_of_draft(context: Context, drive: Drive, draft: stamps.Draft, user: Json) -> Drive:
    """Raises unless the user owns the source, or may enter the draft's Sandbox."""
    namespace, name = drive.metadata.namespace, drive.metadata.name
    source = None
    try:
        source = await stored_drive(context, namespace, draft.source, writing=False)
    except Failure as error:
        if error.code != 404:
            raise
    if source is None or source.metadata.uid != draft.source_uid:
        raise Failure(
            409,
            "Conflict",
            f"Drive {draft.source} was deleted, and its permissions decide who reads draft {name}",
        )
    if user["user"] == source.spec.owner:
        return source
    try:
        claim = await entering.read_sandbox(context.api, namespace, draft.sandbox)
    except entering.InvalidSandbox as error:
        raise Failure(403, "Forbidden", str(error)) from error
    if claim and claim.template and claim.sandbox.metadata.uid == draft.sandbox_uid:
        guard = drafts.guard_of(claim.sandbox, claim.template, claim.origin.labels, draft.mount_point)
    elif draft.ended is None:
        # The Sandbox has only just gone, and this copy of the stamp may be from before its last change.
        raise Failure(503, "ServiceUnavailable", f"Sandbox {draft.sandbox} is being removed; try again")
    else:
        guard = draft.guard
    if why := await root_filesystems.refusal(context.api, namespace, user, [guard]):
        raise Failure(
            403,
            "Forbidden",
            f"reading draft {name} needs the right to enter Sandbox {draft.sandbox}, and {why}",
        )
    return source


async def _manages(context: Context, namespace: str, user: Json, owner: str | None) -> bool:
    return user["user"] == owner or await context.api.allows(user, "administer", "sandboxes", namespace)


async def stored_drive(context: Context, namespace: str, name: str, *, writing: bool) -> Drive:
    """Wait until the Drive is in the store. It skips the cache, so a removed permission applies at once."""
    deadline = time.monotonic() + _STORED_WAIT_SECONDS
    while True:
        item = await context.api.find(api.DRIVES, namespace, name)
        if item is None or "deletionTimestamp" in item["metadata"]:
            raise Failure(
                404, "NotFound", f"there is no Drive {name} in {namespace}; see `kubectl get drives`"
            )
        try:
            drive = shape.parse(Drive, item)
        except problems.Invalid as error:
            raise Failure(409, "Conflict", f"Drive {name} is not valid; mend it: {error}") from error
        # A write must not slip in between a restore's snapshot and its roll-back.
        restoring = drive.spec.restore is not None and drive.spec.restore.token != drive.status.restored
        if drive.is_("Stored") and not (writing and restoring and drive.status.writer is None):
            return drive
        if time.monotonic() > deadline:
            ready = drive.status.condition("Ready")
            raise Failure(
                503, "ServiceUnavailable", f"Drive {name} is not ready. {ready.message if ready else ''}"
            )
        await asyncio.sleep(_POLL_SECONDS)


async def _grant(
    context: Context, drive: Drive, user: Json, presented: str | None
) -> tuple[permissions.Grant, dict[str, str] | None]:
    """What the caller gets, and the identity labels that it rests on, if any.

    An owner or admin gets everything, unless they give labels. Then they get what those labels would.
    """
    namespace, rules = drive.metadata.namespace, claims.permissions_of(drive.spec)
    if presented is None and rules and await _manages(context, namespace, user, drive.spec.owner):
        return permissions.Grant(writable=True), None
    labels = _parse_labels(presented or "")
    if labels and rules:
        stored_policy = await protected_labels.read(context.api, namespace)
        try:
            unusable = await protected_labels.unusable(
                context.api, namespace, user, labels, stored_policy=stored_policy
            )
        except protected_labels.InvalidPolicy as error:
            raise Failure(403, "Forbidden", str(error)) from error
        if unusable:
            raise Failure(403, "Forbidden", entry.needs(unusable[0]))
    # A caller has no name or template, so a rule on either does not match.
    system = identity.labels({}, namespace=namespace, name="", template="", owner=user["user"])
    identity_labels = labels | {key: value for key, value in system.items() if value}
    grant = permissions.grant(rules, identity_labels)
    if grant is None:
        raise Failure(
            403,
            "Forbidden",
            f"no permission of Drive {drive.metadata.name} matches {presented or 'a caller with no labels'}; "
            f"give `labels=key=value`, or ask its owner, {drive.spec.owner}",
        )
    return grant, identity_labels


def _parse_labels(text: str) -> dict[str, str]:
    labels: dict[str, str] = {}
    for pair in filter(None, text.split(",")):
        key, equals, value = pair.partition("=")
        fault = problems.label_fault(key, value)
        if key.startswith(names.PREFIX):
            fault = f"only Sandgate sets {names.PREFIX} labels; remove it"
        if not equals or key in labels:
            fault = f"{pair[:80]!r} is not a new key=value; write team=backend,tier=web"
        if fault:
            raise Failure(400, "BadRequest", f"labels: {fault}")
        labels[key] = value
    return labels
