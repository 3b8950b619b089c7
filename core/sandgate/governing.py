"""What a namespace's policy says to a request, apart from its limits."""

import copy
import fnmatch
import json
import shlex

from sandgate import names
from sandgate.models.base import Json
from sandgate.models.drive import Drive
from sandgate.models.policy import PolicySpec

_OWNER_LABEL = f"{names.PREFIX}owner"


def template_refusal(policy: PolicySpec, template: str) -> str | None:
    allowed = policy.allowed_templates
    if allowed is None or any(fnmatch.fnmatchcase(template, each) for each in allowed):
        return None
    remedy = f"use {' or '.join(allowed[:10])}" if allowed else "ask an admin to allow one"
    return f"the policy's allowedTemplates does not allow {template}; {remedy}"


def starts_a_pod(new: Json, old: Json) -> str | None:
    """The field of a Sandbox's spec by which this request would start a pod of its template, if any."""
    if not old:
        return "template"
    if old.get("paused") and not new.get("paused"):
        return "paused"
    return next((each for each in ("restore", "upgrade") if new.get(each) not in (None, old.get(each))), None)


def with_defaults(manifest: Json, policy: PolicySpec) -> Json:
    """A new object, with the policy's defaults for what it does not state."""
    stated = policy.defaults.to_json() if policy.defaults else {}
    field, default = {"Sandbox": ("expiry", "expiry"), "Drive": ("quota", "driveQuota")}.get(
        manifest["kind"], ("expiry", "snapshotExpiry")
    )
    if default not in stated or manifest.get("spec", {}).get(field) is not None:
        return manifest
    result = copy.deepcopy(manifest)
    result.setdefault("spec", {})[field] = stated[default]
    return result


def open_drive_warning(drive: Drive, policy: PolicySpec, *, owner: str) -> str | None:
    """For a Private Sandbox's Drive: how any member can read it all the same."""
    name, guarded = drive.metadata.name, {_OWNER_LABEL, *policy.protected_labels}
    chosen = next((each for each in drive.spec.permissions or () if guarded.isdisjoint(each.labels)), None)
    if drive.spec.permissions and chosen is None:
        return None
    why = f"anyone can take the label {next(iter(chosen.labels))}" if chosen else "it has no permissions"
    remedy = f"sandgate drive permit {name} {shlex.quote(f'{_OWNER_LABEL}={owner}')}"
    if ":" in owner or "," in owner:
        remedy = f"give it only the permission {json.dumps({'labels': {_OWNER_LABEL: owner}})}"
    return (
        f"the Sandbox is Private, but every member can read Drive {name}, since {why}. To close it: {remedy}"
    )
