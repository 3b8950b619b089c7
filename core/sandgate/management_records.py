"""The audit records of what people do to objects. They say what changed, but hold no value of `env`."""

import json
from collections.abc import Iterator

from sandgate import audit, drafts, names
from sandgate.models.base import Json

# A longer value is recorded only as having changed.
_MAX_VALUE_BYTES = 32 << 10
_OWN_OPERATIONS = "paused", "restore", "upgrade"
_OF_SANDBOXES = {names.CONFIRMED_ANNOTATION: "confirmed", names.UNRESTRICTED_ANNOTATION: "unrestricted"}


def log_of(item: Json) -> audit.Source:
    """A Sandbox and a Drive have logs of their own, and all else is in the namespace's."""
    meta, owner = item["metadata"], item.get("spec", {}).get("owner") or ""
    if item["kind"] == "Sandbox":
        return audit.Source(meta["namespace"], meta["name"], meta["uid"], audit.owner_digest(owner))
    if item["kind"] == "Drive" and (draft := drafts.stamp_of(meta.get("annotations", {}))):
        return audit.DriveLog(
            meta["namespace"], draft.source, draft.source_uid, draft.source_owner or ""
        ).source
    if item["kind"] == "Drive":
        return audit.DriveLog(meta["namespace"], meta["name"], meta["uid"], owner).source
    return audit.namespace_log(meta["namespace"])


def of_request(new: Json, old: Json, *, user: str, refusal: str | None = None) -> list[audit.Entry]:
    """`old` is empty for a creation, and `new` for a deletion."""
    # What is stored says whose log it is. A refused edit can have any stamps.
    item = old or new
    if not new and "deletionTimestamp" in old["metadata"]:
        return []
    logs = [log_of(item)]
    # Whoever asks what became of a Drive may not know its name.
    if item["kind"] == "Drive" and not (new and old):
        logs.append(audit.namespace_log(item["metadata"]["namespace"]))
    return [
        audit.Entry(
            source=log,
            operation=operation,
            user=user,
            refusal=refusal,
            details={"object": name_of(item), **details},
        )
        for operation, details in _operations(new, old)
        for log in logs
    ]


def name_of(item: Json) -> str:
    return f"{item['kind'].lower()}/{item['metadata']['name']}"


def _operations(new: Json, old: Json) -> Iterator[tuple[str, Json]]:
    after, before = _stated(new), _stated(old)
    if not new:
        yield "delete", {}
    elif not old:
        source = next(iter(after.get("source", {}).items()), None)
        origin = {"from": "/".join(map(str, source))} if source else {}
        yield ("fork" if source else "new"), origin | {"fields": _bounded(after)}
    else:
        if bool(after.get("paused")) != bool(before.get("paused")):
            yield ("pause" if after.get("paused") else "resume"), {}
        if after.get("restore") not in (None, before.get("restore")):
            yield "restore", {"snapshot": after["restore"].get("snapshot")}
        if after.get("upgrade") not in (None, before.get("upgrade")):
            yield "upgrade", {}
        raw = [each.get("spec", {}) for each in (new, old)]
        changed = [
            key
            for key in {**before, **after}
            if key not in _OWN_OPERATIONS
            and (before.get(key), raw[1].get(key)) != (after.get(key), raw[0].get(key))
        ]
        if changed:
            values = (_bounded({key: each.get(key) for key in changed}) for each in (after, before))
            yield "edit", dict(zip(("fields", "were"), values, strict=True))


def _stated(item: Json) -> Json:
    spec: Json = _without_values(item.get("spec", {}))
    annotations = item.get("metadata", {}).get("annotations", {})
    return spec | {field: annotations[key] for key, field in _OF_SANDBOXES.items() if key in annotations}


def _without_values(part: Json) -> Json:
    """Of `env` only the names are kept, and of a system file only its path."""
    result = dict(part)
    if isinstance(part.get("env"), list):
        result["env"] = [each.get("name") for each in part["env"] if isinstance(each, dict)]
    if isinstance(system := part.get("system"), dict):
        result["system"] = [each.get("path") for each in system.get("files") or () if isinstance(each, dict)]
    if isinstance(part.get("workspaces"), list):
        result["workspaces"] = [
            _without_values(each) for each in part["workspaces"] if isinstance(each, dict)
        ]
    return result


def _bounded(fields: Json) -> Json:
    return {
        key: value if len(json.dumps(value)) <= _MAX_VALUE_BYTES else "(too long)"
        for key, value in fields.items()
    }
