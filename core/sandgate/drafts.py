"""Drafts: the fork that a mount with `draft: true` writes, its Drive object, and when that goes."""

import hashlib
from collections.abc import Mapping

from sandgate import access, checkpoints, names, stamps
from sandgate.models.base import Json, Metadata
from sandgate.models.drive import Drive
from sandgate.models.sandbox import Sandbox
from sandgate.models.template import TemplateSpec

# How long a draft outlives its Sandbox.
LIFETIME_SECONDS = 7 * 24 * 3600


def name_of(sandbox: Metadata, source: Metadata, folder: str) -> str:
    """Each pod of a Sandbox gets the same draft, unless the source or the grant's folder has changed."""
    digest = hashlib.sha256(f"{sandbox.uid} {source.uid} {folder}".encode()).hexdigest()
    return f"{sandbox.name[:40].rstrip('.-')}-draft-{digest[:10]}"


def stored_uid(name: str) -> str:
    """The store has this in place of the object's UID, so that a claim need not wait for the object."""
    return f"draft:{name}"


def stamp_of(annotations: Mapping[str, str]) -> stamps.Draft | None:
    return stamps.read(annotations, stamps.DRAFT, stamps.Draft)


def is_draft(item: Json) -> bool:
    return stamps.DRAFT in item["metadata"].get("annotations", {})


def guard_of(
    sandbox: Sandbox, template: TemplateSpec, labels: Mapping[str, str], mount_point: str
) -> checkpoints.Guard:
    """Who may enter a workspace that has this mount."""
    declared, restrictions = template.declared(mount_point), access.restrictions(sandbox, template)
    workspaces = template.workspaces_of(declared) if declared else list(restrictions)
    restricted = {workspaces[0]: all(restrictions[each] for each in workspaces)}
    return checkpoints.Guard(sharing=access.sharing(sandbox), restricted=restricted, labels=dict(labels))


def manifest(name: str, sandbox: Sandbox, source: Drive, stamp: stamps.Draft) -> Json:
    # No identity matches this permission, so whatever knows nothing of drafts lets nobody in.
    permission = {"labels": {names.DRAFT_LABEL: sandbox.metadata.name}, "mode": "read", "path": stamp.path}
    inherited = {key: value for key, value in source.spec.to_json().items() if key in ("quota", "durability")}
    return {
        "apiVersion": names.API_VERSION,
        "kind": "Drive",
        "metadata": {
            "namespace": sandbox.metadata.namespace,
            "name": name,
            "labels": {names.DRAFT_LABEL: sandbox.metadata.name},
            "annotations": {stamps.DRAFT: stamp.encode()},
            "finalizers": [names.FINALIZER],
        },
        "spec": {"owner": sandbox.spec.owner, "permissions": [permission], **inherited},
    }


def deletion_time(stamp: stamps.Draft) -> int | None:
    return None if stamp.ended is None else stamp.ended + LIFETIME_SECONDS


def not_copied(name: str) -> str:
    return (
        f"Drive {name} is a draft, which cannot be forked or snapshotted; "
        "merge it with `sandgate drive merge`"
    )
