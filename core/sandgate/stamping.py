"""What admission adds to an object, and what it keeps users from changing."""

import copy
from collections.abc import Iterator

from sandgate import names, stamps
from sandgate.models.base import Json
from sandgate.validation import problems
from sandgate.validation.problems import Problem

# Admission keeps these through a `kubectl replace`, and none comes with a new object.
_GUARDED = (*stamps.ALL, names.WITHHELD_ANNOTATION, names.CONFIRMED_ANNOTATION, names.UNRESTRICTED_ANNOTATION)


def created(manifest: Json, origin: stamps.Origin, *, default_mode: str) -> Json:
    """A new object. Stamps that came with it, as in an exported manifest, are dropped."""
    result = copy.deepcopy(manifest)
    meta = result["metadata"]
    spec = result.setdefault("spec", {})
    # A Drive's fork inherits its owner, and a snapshot has none of its own.
    owned = result["kind"] == "Sandbox" or (result["kind"] == "Drive" and "source" not in spec)
    if owned and spec.get("owner") is None:
        spec["owner"] = origin.creator
    if result["kind"] == "Sandbox":
        spec["access"] = {"mode": default_mode} | spec.get("access", {})
    theirs = {key: value for key, value in meta.get("annotations", {}).items() if key not in _GUARDED}
    meta["annotations"] = theirs | {stamps.ORIGIN: origin.encode()}
    _add_finalizer(result)
    return result


def carried_over(manifest: Json, old: Json, *, user: str) -> Json:
    """An edited object, with whatever was stamped on the old one and left out put back."""
    result = copy.deepcopy(manifest)
    meta, before = result["metadata"], old["metadata"]
    spec, old_spec = result.setdefault("spec", {}), old.get("spec", {})
    # A fork's manifest need not have what it inherited. `[]` and `{}` remove permissions and egress.
    inherits = "source" in old_spec
    if inherits and spec.get("template") == names.DEFAULT_TEMPLATE:
        spec["template"] = old_spec["template"]
    for field in ("owner", "access", *(["permissions", "egress"] if inherits else [])):
        if field in old_spec and spec.get(field) is None:
            spec[field] = old_spec[field]
    if "mode" in old_spec.get("access", {}):
        spec["access"] = {"mode": old_spec["access"]["mode"]} | spec["access"]
    for label in before.get("labels", {}).keys() & {names.FOUND_LABEL, names.DRAFT_LABEL}:
        meta["labels"] = {label: before["labels"][label]} | meta.get("labels", {})
    kept = {key: value for key, value in before.get("annotations", {}).items() if key in _GUARDED}
    annotations = meta["annotations"] = kept | meta.get("annotations", {})
    annotations.pop(names.WITHHELD_ANNOTATION, None)
    if not spec.get("paused"):
        annotations.pop(names.IDLE_ANNOTATION, None)
    if why := _withheld(result, old, user):
        annotations[names.WITHHELD_ANNOTATION] = why
    if not annotations:
        del meta["annotations"]
    if "deletionTimestamp" not in before:
        _add_finalizer(result)
    return result


def _withheld(manifest: Json, old: Json, user: str) -> str | None:
    """Why private secrets are withheld after this edit, if they are."""
    if user != old.get("spec", {}).get("owner"):
        if manifest["spec"].get("env", []) != old.get("spec", {}).get("env", []):
            return f"{user} changed env"
    elif _differs(manifest, old, names.CONFIRMED_ANNOTATION):
        return None
    return _annotation(old, names.WITHHELD_ANNOTATION)


def tampering(manifest: Json, old: Json, *, user: str) -> Iterator[Problem]:
    changed = [key for key in stamps.ALL if _differs(manifest, old, key)]
    if _annotation(manifest, names.WITHHELD_ANNOTATION) != _withheld(manifest, old, user):
        changed.append(names.WITHHELD_ANNOTATION)
    for key in changed:
        yield Problem(f"metadata.annotations[{key}]", "only Sandgate sets it; leave it out of the manifest")
    owner = old.get("spec", {}).get("owner")
    if manifest.get("spec", {}).get("owner") != owner:
        yield Problem("spec.owner", f"cannot change from {owner!r}; leave it out of the manifest")
    if user != owner and manifest["spec"].get("access") != old["spec"].get("access"):
        yield Problem("spec.access", f"only the owner may change it; ask {owner}")
    if user != owner and _differs(manifest, old, names.CONFIRMED_ANNOTATION):
        yield Problem(
            f"metadata.annotations[{names.CONFIRMED_ANNOTATION}]", f"only the owner may confirm; ask {owner}"
        )
    labels = manifest["metadata"].get("labels", {}).items() - old["metadata"].get("labels", {}).items()
    yield from problems.in_labels(sorted(key for key, _ in labels))


def _annotation(item: Json, key: str) -> str | None:
    value: str | None = item["metadata"].get("annotations", {}).get(key)
    return value


def _differs(manifest: Json, old: Json, key: str) -> bool:
    return _annotation(manifest, key) != _annotation(old, key)


def _add_finalizer(item: Json) -> None:
    if names.FINALIZER not in item["metadata"].get("finalizers", ()):
        item["metadata"].setdefault("finalizers", []).append(names.FINALIZER)
