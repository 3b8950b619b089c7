"""From the fields that a caller gives to a Sandbox's spec, and comparing that with one that exists."""

import posixpath
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, TypedDict

from sandgate import names
from sandgate.client._objects import handle
from sandgate.client._objects.handle import Named
from sandgate.client._objects.kinds import SANDBOX_SNAPSHOTS, SANDBOXES, TEMPLATES
from sandgate.client._objects.namespace import Namespace
from sandgate.client._sandboxes import acls, egress
from sandgate.client._sandboxes.access import Mode
from sandgate.client._text import Json
from sandgate.client.errors import InvalidArgument
from sandgate.rules.types import Rule


class SandboxFields(TypedDict, total=False):
    """The fields of a Sandbox's spec, and its labels. None is the same as leaving one out."""

    template: str | None
    # Mount points with their Drives, or a list as a manifest has it.
    mounts: Mapping[str, str | Named] | Sequence[Mapping[str, Any]] | None
    # Write to drafts: of every Drive at a writable path, or of those at these mount points.
    draft: bool | Sequence[str] | None
    # Each rule goes to the mount that it lies in.
    acls: acls.Acls | None
    # The names to keep, of the template's `hosts`. It is short for `egress={"hosts": ...}`.
    hosts: Sequence[str] | None
    egress: Mapping[str, Any] | None
    labels: Mapping[str, str] | None
    env: Mapping[str, str] | Sequence[Mapping[str, str]] | None
    audit: Literal["Denials", "Writes", "All"] | None
    access: Mode | Mapping[str, Any] | None
    owner: str | None
    paused: bool | None
    source: Mapping[str, str | Named] | None
    restore: Mapping[str, str] | None
    upgrade: Mapping[str, str] | None
    # As {"pauseAfter": "1h", "deleteAfter": "7d"}. The next three set one each.
    expiry: Mapping[str, str] | None
    pause_when_idle: str | None
    pause_after: str | None
    delete_after: str | None


_EXPIRY = {"pause_when_idle": "pauseWhenIdle", "pause_after": "pauseAfter", "delete_after": "deleteAfter"}


async def build(namespace: Namespace, fields: SandboxFields) -> Json:
    handle.require_known(fields, SandboxFields.__annotations__)
    given = {key: handle.as_json(value) for key, value in fields.items() if value is not None}
    spec = {
        key: value
        for key, value in given.items()
        if key not in ("acls", "draft", "hosts", "labels", *_EXPIRY)
    }
    if "hosts" in given:
        spec["egress"] = {"hosts": egress.listed(given["hosts"])}
    if isinstance(spec.get("mounts"), dict):
        spec["mounts"] = [
            {"drive": handle.name_of(drive), "mountPoint": _mount_point(path)}
            for path, drive in spec["mounts"].items()
        ]
    if not all(isinstance(each, dict) and "mountPoint" in each for each in spec.get("mounts", ())):
        raise InvalidArgument('mounts: each needs a mount point; write them as {"/workspace": "project"}')
    if isinstance(spec.get("env"), dict):
        spec["env"] = [{"name": name, "value": value} for name, value in spec["env"].items()]
    if isinstance(spec.get("access"), str):
        spec["access"] = {"mode": spec["access"]}
    if isinstance(spec.get("source"), dict):
        spec["source"] = {kind: handle.name_of(each) for kind, each in spec["source"].items()}
    if expiry := {name: given[key] for key, name in _EXPIRY.items() if key in given}:
        spec["expiry"] = spec.get("expiry", {}) | expiry
    if given.get("draft", False) is not False:
        spec["mounts"] = await _with_drafts(namespace, spec, given["draft"])
    if "acls" in given:
        spec["mounts"] = await _with_rules(namespace, spec, acls.parse(given["acls"]))
    return spec


async def with_source_rules(namespace: Namespace, spec: Json) -> Json:
    """A fork keeps its source's rules at each path for which it has none, so that it is no way round them."""
    theirs, mounts = await _source_mounts(namespace, spec.get("source", {})), spec.get("mounts", [])
    missing = [
        each["mountPoint"]
        for each in theirs
        if "acls" in each and acls.rules_at(mounts, each["mountPoint"]) is None
    ]
    if not missing:
        return spec
    declared = await mount_paths(namespace, spec)
    kept = {path: acls.rules_at(theirs, path) for path in missing if path in declared or not declared}
    return spec | {"mounts": acls.applied(mounts, kept)}


async def _source_mounts(namespace: Namespace, source: Json) -> list[Json]:
    name, uid = source.get("sandbox"), None
    if "snapshot" in source and (snapshot := await namespace.find(SANDBOX_SNAPSHOTS, source["snapshot"])):
        from sandgate import stamps  # it loads the models, which takes a while

        copy = stamps.read(snapshot["metadata"].get("annotations", {}), stamps.COPY, stamps.Copy)
        if copy and (recorded := copy.mounts()) is not None:
            return [each.to_json() for each in recorded]
        name, uid = snapshot["spec"]["sandbox"], copy and copy.sandbox_uid
    found = await namespace.find(SANDBOXES, name) if name else None
    return found["spec"].get("mounts", []) if found and uid in (None, found["metadata"]["uid"]) else []


def name_for(fields: SandboxFields) -> str:
    """A new one, after its source or its template."""
    template = fields.get("template") or names.DEFAULT_TEMPLATE
    usual = "sandbox" if template == names.DEFAULT_TEMPLATE else template
    return handle.name_after(handle.name_of(next(iter((fields.get("source") or {}).values()), usual)))


async def mount_paths(namespace: Namespace, spec: Json) -> list[str]:
    """Those of the template that a Sandbox with this spec would get."""
    return [each["mountPath"] for each in await _declared(namespace, spec)]


async def _declared(namespace: Namespace, spec: Json) -> list[Json]:
    source, name = spec.get("source", {}), spec.get("template")
    if name is None and "snapshot" in source:
        name = (await namespace.get(SANDBOX_SNAPSHOTS, source["snapshot"]))["status"].get("template")
    elif name is None and "sandbox" in source:
        name = (await namespace.get(SANDBOXES, source["sandbox"]))["spec"].get("template")
    name = name or names.DEFAULT_TEMPLATE
    if (template := await namespace.find(TEMPLATES, name)) is None:
        return [{"mountPath": "/workspace"}] if name == names.DEFAULT_TEMPLATE else []
    return list(template.get("spec", {}).get("volumeMounts", ()))


def fixed_differences(item: Json, spec: Json, labels: Mapping[str, str]) -> Iterator[str]:
    """What was asked for, can never change, and is otherwise."""
    for key in ("template", "owner", "source"):
        if key in spec and spec[key] != item["spec"].get(key):
            yield f"its {key} is {item['spec'].get(key)}"
    if "mounts" in spec and (wanted := _drives(spec)) != (present := _drives(item["spec"])):
        yield f"it mounts {present} and not {wanted}"
    identity = item["status"].get("identity", item["metadata"]).get("labels", {})
    for key, value in labels.items():
        if identity.get(key) != value:
            yield f"its label {key} is {identity.get(key)}"


def _drives(spec: Json) -> dict[str, str]:
    bound = (each for each in spec.get("mounts", ()) if "drive" in each)
    return {
        each["mountPoint"]: ("a draft of " if each.get("draft") else "") + each["drive"] for each in bound
    }


async def _with_drafts(namespace: Namespace, spec: Json, wanted: object) -> list[Json]:
    mounts = spec.get("mounts", [])
    paths = bound = [each["mountPoint"] for each in mounts if "drive" in each]
    if isinstance(wanted, list):
        paths = list(map(_mount_point, wanted))
    elif wanted is not True:
        raise InvalidArgument(f"`draft=` is {wanted!r}; give True, or a list of mount points")
    elif len(bound) > 1:
        # The template is asked only when it has to be, which saves a warm claim a request.
        read_only = {each["mountPath"] for each in await _declared(namespace, spec) if each.get("readOnly")}
        paths = [each for each in bound if each not in read_only]
    if not paths or set(paths) - set(bound):
        raise InvalidArgument("`draft=` needs a Drive at a writable path to be a draft of; mount one there")
    return [each | {"draft": True} if each["mountPoint"] in paths else each for each in mounts]


def _mount_point(path: object) -> str:
    if not isinstance(path, str) or not path.startswith("/"):
        raise InvalidArgument(
            f'mounts: {path!r} is not a mount point; write them as {{"/workspace": "project"}}'
        )
    return posixpath.normpath(path)


async def _with_rules(namespace: Namespace, spec: Json, rules: list[Rule]) -> list[Json]:
    mounts = spec.get("mounts", [])
    if any("acls" in each for each in mounts):
        raise InvalidArgument("both `acls=` and `mounts` have rules; give them in one place")
    paths = bound = [each["mountPoint"] for each in mounts]
    if len(set(bound)) < len(bound):
        raise InvalidArgument("mounts: a mount point is there twice; list it once")
    # The template is asked only when it has to be, which saves a warm claim a request.
    if not rules or any(acls.mount_of(rule, bound) is None for rule in rules):
        paths = list(dict.fromkeys([*bound, *await mount_paths(namespace, spec)]))
    if not paths:
        raise InvalidArgument("`acls=` has no path to govern; check the template's name and its volumeMounts")
    wanted = acls.by_mount(rules, paths)
    # Left open, it would be more than the rules allow. Closed, it would be useless.
    for path in bound:
        if path not in wanted:
            raise InvalidArgument(
                f"`acls=` has no rule for {path}; add one, such as rw on {acls.everything(path)}"
            )
    return acls.applied(mounts, wanted)
