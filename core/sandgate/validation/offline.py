"""Admission's verdicts with no cluster: on new objects, in namespaces that hold only each other."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

from sandgate import crds, names
from sandgate.models.base import Json, Resource
from sandgate.models.drive import Drive
from sandgate.models.merge import DriveMerge
from sandgate.models.policy import SandboxPolicy
from sandgate.models.sandbox import Sandbox
from sandgate.models.snapshot import DriveSnapshot, SandboxSnapshot
from sandgate.models.template import DEFAULT_SPEC, SandboxTemplate, TemplateSpec
from sandgate.validation import (
    drives,
    envelope,
    limits,
    merges,
    pod_metadata,
    policies,
    sandboxes,
    shape,
    templates,
)
from sandgate.validation.problems import Invalid, Problem

R = TypeVar("R", bound=Resource)
# By namespace, kind and name. None is one that is given, but faulty.
_Objects = Mapping[tuple[str, str, str], Resource | None]


def check(manifests: Sequence[Json], *, namespace: str, most_permissions: int) -> list[list[Problem]]:
    """The problems of each manifest. `namespace` is for those that state none, and may be empty."""
    read = [_read(each, namespace) for each in manifests]
    objects: dict[tuple[str, str, str], Resource | None] = {}
    for manifest, (item, found) in zip(manifests, read, strict=True):
        if item is not None:
            found += _alone(item, most_permissions)
        meta = manifest.get("metadata")
        if isinstance(meta, dict) and meta.get("name"):
            key = str(meta.get("namespace") or namespace), str(manifest.get("kind")), str(meta["name"])
            if key in objects:
                message = f"this {key[1]} is given before too, and the last one wins; rename or remove one"
                found.append(Problem("metadata.name", message, warning=True))
            objects[key] = item
    return [[*found, *(_among(item, objects) if item else ())] for item, found in read]


@functools.cache
def _schema(kind: type[Resource]) -> Json:
    return {"properties": crds.schema(kind)["properties"] | {"metadata": envelope.METADATA_SCHEMA}}


def _read(manifest: Json, namespace: str) -> tuple[Resource | None, list[Problem]]:
    if found := list(envelope.in_type(manifest)):
        return None, found
    kind = envelope.KINDS[manifest["kind"]]
    sent = {"metadata": {}} | envelope.without_blanks(manifest, _schema(kind))
    sent.pop("status", None)
    if isinstance(meta := sent["metadata"], dict):
        found += envelope.in_metadata(meta, kind=kind.__name__)
        meta["namespace"] = meta.get("namespace") or namespace
    try:
        item = shape.parse(kind, sent)
    except Invalid as refusal:
        return None, [*found, *refusal.problems]
    if exceeded := limits.check(item):
        return None, [*found, *exceeded]
    for field in ("permissions", "access"):
        if (manifest.get("spec") or {}).get(field, ...) is None:
            message = "is empty, so it limits nothing; fill it in, or remove it"
            found.append(Problem(f"spec.{field}", message, warning=True))
    return item, found


def _alone(item: Resource, most_permissions: int) -> Iterator[Problem]:
    if isinstance(item, SandboxTemplate):
        yield from templates.check(item)
        for each in pod_metadata.check(item.spec.pod):
            # The chart's value is not known here.
            yield dataclasses.replace(each, warning="allowedKeyPrefixes" in each.message)
    elif isinstance(item, Drive):
        yield from drives.check(item, most_permissions=most_permissions)
    elif isinstance(item, DriveMerge):
        yield from merges.check(item)
    elif isinstance(item, SandboxPolicy):
        yield from policies.check(item)
    elif isinstance(item, Sandbox):
        yield from sandboxes.check(item)
        if item.spec.restore:
            message = (
                "a new Sandbox would be refused, having no snapshots; to start from one, use spec.source"
            )
            yield Problem("spec.restore", message, warning=True)


def _among(item: Resource, objects: _Objects) -> Iterator[Problem]:
    if isinstance(item, Sandbox):
        yield from _of_sandbox(item, objects)
    elif isinstance(item, Drive) and item.spec.restore:
        snapshot = _find(objects, item, DriveSnapshot, item.spec.restore.snapshot)
        yield from drives.against_snapshot(item, snapshot.to_json()) if snapshot else ()


def _find(objects: _Objects, beside: Resource, kind: type[R], name: str | None) -> R | None:
    found = objects.get((beside.metadata.namespace, kind.__name__, name or ""))
    return found if isinstance(found, kind) else None


def _of_sandbox(sandbox: Sandbox, objects: _Objects) -> Iterator[Problem]:
    inherited = _source_template(sandbox, objects)
    if inherited is not None and sandbox.spec.may_inherit_template:
        sandbox = sandbox.model_copy(update={"spec": sandbox.spec.model_copy(update={"template": inherited})})
    elif inherited not in (None, sandbox.spec.template):
        yield Problem("spec.template", f"a fork has its source's template, {inherited}; leave it out")

    if source := _source(sandbox, objects):
        yield from sandboxes.against_source(sandbox, source.spec.mounts)

    name, template = sandbox.spec.template, None
    if inherited is None and sandbox.spec.may_inherit_template:
        pass
    elif given := _find(objects, sandbox, SandboxTemplate, name):
        template = given.spec
        yield from sandboxes.against_template(sandbox, template)
    elif (
        name == names.DEFAULT_TEMPLATE
        and (sandbox.metadata.namespace, "SandboxTemplate", name) not in objects
    ):
        template = TemplateSpec.model_validate(DEFAULT_SPEC)
        for each in sandboxes.against_template(sandbox, template):
            message = f"{each.message}, or if the namespace has a `default` of its own, check that file too"
            yield dataclasses.replace(each, message=message)

    mounted = (_find(objects, sandbox, Drive, mount.drive) for mount in sandbox.spec.mounts)
    known = {drive.metadata.name: _as_applied(drive, sandbox) for drive in mounted if drive}
    yield from sandboxes.against_drives(sandbox, template, known)


def _source(sandbox: Sandbox, objects: _Objects) -> Sandbox | None:
    """The Sandbox whose files it gets, directly or through a snapshot."""
    if (source := sandbox.spec.source) is None:
        return None
    snapshot = _find(objects, sandbox, SandboxSnapshot, source.snapshot)
    return _find(objects, sandbox, Sandbox, snapshot.spec.sandbox if snapshot else source.sandbox)


def _source_template(sandbox: Sandbox, objects: _Objects) -> str | None:
    """None if it is no fork, or its line of sources is not all given."""
    origin = sandbox
    for _ in objects:  # sources can form a circle
        found = _source(origin, objects)
        if found is None or not found.spec.may_inherit_template:
            return found.spec.template if found else None
        origin = found
    return None


def _as_applied(drive: Drive, sandbox: Sandbox) -> Drive:
    """Who applies the files, and where, is not known: a rule that asks about that may well match."""
    stated = {"owner": sandbox.spec.owner, "namespace": sandbox.metadata.namespace}
    unknown = {names.PREFIX + key for key, value in stated.items() if not value}
    rules = drive.spec.permissions or []
    undecided = any(unknown & rule.labels.keys() for rule in rules)
    change = {"owner": drive.spec.owner or "whoever applies it", "permissions": [] if undecided else rules}
    return drive.model_copy(update={"spec": drive.spec.model_copy(update=change)})
