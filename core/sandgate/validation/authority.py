"""Which changes need more than the right to edit.

These read raw objects, so that one which no longer parses is still guarded.
"""

from sandgate import names, stamps
from sandgate.models.base import Json


def guardian(item: Json) -> str | None:
    """Who, besides admins, may manage the object; or None if any member may."""
    spec, status = item.get("spec", {}), item.get("status", {})
    if item["kind"] == "DriveSnapshot":
        return status.get("owner", "") if status.get("protected") else None
    # Until a fork has inherited its source's permissions, another member must not set them.
    inheriting = "source" in spec and not {"owner", "permissions"} <= spec.keys()
    if not spec.get("permissions") and not inheriting:
        return None
    if "owner" in spec:
        return str(spec["owner"])
    origin = stamps.read(item["metadata"].get("annotations", {}), stamps.ORIGIN, stamps.Origin)
    return origin.creator if origin else ""


def guarded_field(old: Json, new: Json | None) -> str | None:
    """The changed field that only the guardian may change. `new` is None for a deletion."""
    if new is None:
        return "metadata.name"
    before, after = old.get("spec", {}), new.get("spec", {})
    for field in ("permissions", "accessMode", "restore", "expiry"):
        if before.get(field) != after.get(field):
            return f"spec.{field}"
    # An owner reference would have the garbage collector delete the object on someone's behalf.
    references = old["metadata"].get("ownerReferences", [])
    if any(each not in references for each in new["metadata"].get("ownerReferences", [])):
        return "metadata.ownerReferences"
    asked = [item["metadata"].get("annotations", {}).get(names.VERIFY_ANNOTATION) for item in (old, new)]
    if asked[1] not in (None, asked[0]):
        return f"metadata.annotations[{names.VERIFY_ANNOTATION}]"
    return None


def restricting_field(old: Json, new: Json) -> str | None:
    """For a template's spec before and after a change: the `restriction` that makes it an admin's to write.

    Its author chooses what runs beside the admin-only secrets, and under which path rules.
    """
    for spec in (new, old) if old != new else ():
        for index, workspace in enumerate(spec.get("workspaces", ())):
            if "restriction" in workspace:
                return f"spec.workspaces[{index}].restriction"
    return None


def credential_field(old: Json, new: Json) -> str | None:
    """The same for a `credential`. Its author chooses the host that is sent a Secret's value."""
    for spec in (new, old) if old != new else ():
        for index, workspace in enumerate(spec.get("workspaces", ())):
            egress = (workspace.get("lockdown") or {}).get("egress") or {}
            for position, host in enumerate(egress.get("hosts") or ()):
                if isinstance(host, dict) and "credential" in host:
                    return f"spec.workspaces[{index}].lockdown.egress.hosts[{position}].credential"
    return None


def steering_field(old: Json, new: Json) -> str:
    """The changed field, if any, by which an editor could put a Sandbox's identity to their own use."""
    acls = [
        {each["mountPoint"]: each["acls"] for each in spec.get("mounts", ()) if "acls" in each}
        for spec in (old, new)
    ]
    changed = {
        "spec.env": old.get("env", []) != new.get("env", []),
        "spec.mounts": acls[0] != acls[1],
        "spec.egress": (old.get("egress") or {}) != (new.get("egress") or {}),
    }
    return next((field for field, differs in changed.items() if differs), "")
