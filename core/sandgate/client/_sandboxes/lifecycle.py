"""Starting, pausing, resuming and restoring a Sandbox, and taking back what turns out to be a mistake."""

import asyncio
import uuid

from sandgate import names
from sandgate.client import _tasks
from sandgate.client._commands import entering
from sandgate.client._objects import conditions, handle
from sandgate.client._objects.conditions import MISTAKES
from sandgate.client._objects.kinds import DRIVES, SANDBOX_SNAPSHOTS, SANDBOXES, TEMPLATES
from sandgate.client._objects.namespace import Namespace
from sandgate.client._objects.resource import Refused, Resource
from sandgate.client._sandboxes import access, acls, rules
from sandgate.client._sandboxes import spec as specs
from sandgate.client._sandboxes.spec import SandboxFields
from sandgate.client._text import Json
from sandgate.client.errors import Conflict, Error, NotFound, NotReady, Timeout
from sandgate.reasons import Reason

# One whose setup failed may be kept, for its log. What it names is looked up before it counts as missing.
_CREATE_MISTAKES = (MISTAKES - {Reason.SETUP_FAILED, Reason.DRIVE_NOT_FOUND}) | {
    Reason.MOUNT_DENIED,
    Reason.CHECKPOINT_FAILED,
}
_MISSING = Reason.TEMPLATE_NOT_FOUND, Reason.DRIVE_NOT_FOUND
# A failed setup is left out: the snapshot may be the cure for it.
_RESTORE_MISTAKES = (MISTAKES - {Reason.SETUP_FAILED}) | {Reason.MOUNT_DENIED}


async def create(
    namespace: Namespace,
    name: str | None,
    fields: SandboxFields,
    *,
    wait: bool,
    timeout: float | None,
    keep: bool,
) -> Resource:
    spec = await specs.with_source_rules(namespace, await specs.build(namespace, fields))
    meta = {"name": name or specs.name_for(fields), "labels": dict(fields.get("labels") or {})}
    # A task of its own, so that a cancellation can learn what it has to delete.
    request = _tasks.spawn(namespace.create(SANDBOXES, meta, spec))
    try:
        await asyncio.wait([request])
        sandbox = Resource(namespace, SANDBOXES, request.result())
        if wait:
            await _started(sandbox, timeout, keep=keep)
    except BaseException as error:
        if not keep:
            await _tasks.clean_up(_take_back(namespace, request), what=f"delete sandbox/{meta['name']}")
        if not keep and isinstance(error, Error) and error.reason == Reason.SETUP_FAILED:
            said = str(error).partition("\nTo look around")[0]
            raise NotReady(
                f"{said}; it is removed, unless you give keep_on_failure=True", reason=error.reason
            ) from None
        raise
    return sandbox


async def require_named(namespace: Namespace, spec: Json) -> None:
    """The operator would wait for a misspelt name for ever."""
    if "source" not in spec and spec.get("template", names.DEFAULT_TEMPLATE) != names.DEFAULT_TEMPLATE:
        await namespace.get(TEMPLATES, spec["template"])
    for mount in spec.get("mounts", ()):
        if "drive" in mount:
            await namespace.get(DRIVES, mount["drive"])


async def _take_back(namespace: Namespace, request: "asyncio.Task[Json]") -> None:
    try:
        item = await request
    except Error:
        return
    await Resource(namespace, SANDBOXES, item).delete(wait=False)


async def _started(sandbox: Resource, timeout: float | None, *, keep: bool) -> None:
    is_up = _is_paused if sandbox.item["spec"].get("paused") else entering.is_up
    try:
        await sandbox.settle(
            lambda item: is_up(item) or conditions.reason(item) in _MISSING,
            mistakes=_CREATE_MISTAKES,
            timeout=timeout,
        )
        if not is_up(sandbox.item):
            try:
                await require_named(sandbox.namespace, sandbox.item["spec"])
            except NotFound:
                await sandbox.delete(wait=False)
                raise
            await sandbox.settle(is_up, mistakes=_CREATE_MISTAKES, timeout=timeout)
    except Refused as refusal:
        raise NotReady(
            f"sandbox/{sandbox.name} cannot start, and is removed: {refusal}", reason=refusal.reason
        ) from None
    except Timeout as error:
        if keep:
            raise
        why = conditions.condition(sandbox.item).get("message") or conditions.state(sandbox.item)
        raise Timeout(
            f"sandbox/{sandbox.name} was not Ready in time, and is removed ({why}); "
            "mend that, or raise timeout="
        ) from error


async def get_or_create(
    namespace: Namespace, name: str, fields: SandboxFields, *, timeout: float | None
) -> Resource:
    handle.require_known(fields, SandboxFields.__annotations__)
    while True:
        if (item := await namespace.find(SANDBOXES, name)) is None:
            try:
                # Someone else may be waiting for it too.
                return await create(namespace, name, fields, wait=True, timeout=timeout, keep=True)
            except Conflict as error:
                if error.reason != "AlreadyExists":
                    raise
                continue
        sandbox = Resource(namespace, SANDBOXES, item)
        if "deletionTimestamp" not in item["metadata"]:
            await _adopt(sandbox, fields, timeout)
            return sandbox
        await sandbox.wait_until_gone()


async def _adopt(sandbox: Resource, fields: SandboxFields, timeout: float | None) -> None:
    """What can change is set before it wakes, so that it never runs under wider rules than were asked for."""
    present = sandbox.item["spec"]
    spec = await specs.build(sandbox.namespace, fields | {"acls": None})
    if differences := list(specs.fixed_differences(sandbox.item, spec, fields.get("labels") or {})):
        raise Conflict(
            f"sandbox/{sandbox.name} is not the one asked for: {', '.join(differences)}; use another name",
            code=409,
            reason="FixedFieldsDiffer",
        )
    if fields.get("acls") is not None:
        bound = [
            {key: value for key, value in each.items() if key != "acls"}
            for each in present.get("mounts", ())
            if "drive" in each
        ]
        ruled: SandboxFields = {
            "template": present.get("template"),
            "mounts": spec.get("mounts", bound),
            "acls": fields["acls"],
        }
        spec["mounts"] = (await specs.build(sandbox.namespace, ruled))["mounts"]
    wanted = {
        each["mountPoint"]: acls.rules_at([each], each["mountPoint"])
        for each in spec.get("mounts", ())
        if "acls" in each
    }
    if any(acls.rules_at(present.get("mounts", ()), path) != each for path, each in wanted.items()):
        await rules.store(sandbox, wanted, add=False, wait=False)
    if "access" in spec:
        spec["access"] = dict.fromkeys(("users", "groups", "secrets")) | spec["access"]
    live = {
        key: spec[key] for key in ("env", "egress", "audit", "access", "expiry", "restore") if key in spec
    }
    if live:
        await sandbox.patch({"spec": live})
    if spec.get("paused"):
        return await pause(sandbox)
    await resume(sandbox, timeout)
    await sandbox.wait(access.in_force, mistakes=(), timeout=timeout)
    return None


async def pause(sandbox: Resource) -> None:
    # One that was idle then stays paused too, until someone resumes it.
    change = {"metadata": {"annotations": {names.IDLE_ANNOTATION: None}}, "spec": {"paused": True}}
    was_paused = conditions.reason(await sandbox.patch(change)) == Reason.PAUSED
    try:
        await sandbox.wait(_is_paused, mistakes=(Reason.CHECKPOINT_FAILED, Reason.INVALID_SPEC))
    except Refused as refusal:
        # Left there, it would stop the pod at some later moment, with someone at work in it.
        await sandbox.patch({"spec": {"paused": False}})
        said = f"sandbox/{sandbox.name} is not paused, and keeps running: {refusal}"
        raise NotReady(said, reason=refusal.reason) from None
    if (status := sandbox.item["status"]).get("changesLost") and not was_paused:
        said = f"sandbox/{sandbox.name} is paused, but not with all its files: {status['lastReplacement']}"
        raise NotReady(said, reason="ChangesLost")


def _is_paused(item: Json) -> bool:
    if not item["spec"].get("paused"):
        raise Conflict(f"someone resumed sandbox/{item['metadata']['name']} meanwhile", code=409)
    return conditions.reason(item) == Reason.PAUSED


async def resume(sandbox: Resource, timeout: float | None = None) -> None:
    await sandbox.patch({"spec": {"paused": False}})
    try:
        await sandbox.wait(entering.is_up, mistakes=MISTAKES | {Reason.MOUNT_DENIED}, timeout=timeout)
    except Refused as refusal:
        said = f"sandbox/{sandbox.name} will resume once this is put right: {refusal}"
        raise NotReady(said, reason=refusal.reason) from None


async def snapshot(sandbox: Resource, name: str | None) -> Resource:
    await sandbox.refresh()
    meta, where = {"name": name or handle.name_after(sandbox.name)}, sandbox.namespace
    made = Resource(
        where, SANDBOX_SNAPSHOTS, await where.create(SANDBOX_SNAPSHOTS, meta, {"sandbox": sandbox.name})
    )
    try:
        await made.settle(mistakes=MISTAKES | {Reason.CHECKPOINT_FAILED})
    except Refused as refusal:
        raise NotReady(f"no snapshot was taken: {refusal}", reason=refusal.reason) from None
    return made


async def restore(sandbox: Resource, snapshot: str) -> None:
    name, token = sandbox.name, str(uuid.uuid4())

    def restored(item: Json) -> bool:
        if item["spec"].get("restore", {}).get("token") != token:
            raise Conflict(
                f"someone else changed spec.restore meanwhile; see: sandgate status {name}", code=409
            )
        if item["status"].get("restored") != token:
            return False
        return _is_paused(item) if item["spec"].get("paused") else entering.is_up(item)

    await sandbox.namespace.get(SANDBOX_SNAPSHOTS, snapshot)
    await sandbox.patch({"spec": {"restore": {"snapshot": snapshot, "token": token}}})
    try:
        await sandbox.wait(restored, mistakes=_RESTORE_MISTAKES)
    except Refused as refusal:
        if sandbox.item["status"].get("restored") == token:
            raise NotReady(
                f"sandbox/{name} is restored, but cannot start: {refusal}", reason=refusal.reason
            ) from None
        # Left there, it could wipe out later work.
        await sandbox.patch({"spec": {"restore": None}})
        raise NotReady(f"sandbox/{name} is not restored: {refusal}", reason=refusal.reason) from None


async def fork(
    source: Resource, name: str | None, fields: SandboxFields, *, timeout: float | None
) -> Resource:
    await source.refresh()
    stated = fields | {"source": {"sandbox": source.name}}
    return await create(source.namespace, name, stated, wait=True, timeout=timeout, keep=False)
