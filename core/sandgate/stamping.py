"""What admission adds to an object, and what it keeps users from changing."""

import copy
from collections.abc import Iterator

from sandgate import names, stamps
from sandgate.models.base import Json
from sandgate.validation import problems
from sandgate.validation.problems import Problem


def created(manifest: Json, origin: stamps.Origin) -> Json:
    """A new object. Stamps that came with it, as in an exported manifest, are dropped."""
    result = copy.deepcopy(manifest)
    meta = result["metadata"]
    spec = result.setdefault("spec", {})
    # A fork inherits its owner, and a snapshot has its Drive's.
    if spec.get("owner") is None and result["kind"] != "DriveSnapshot" and "source" not in spec:
        spec["owner"] = origin.creator
    theirs = {key: value for key, value in meta.get("annotations", {}).items() if key not in stamps.ALL}
    meta["annotations"] = theirs | {stamps.ORIGIN: origin.encode()}
    _add_finalizer(meta)
    return result


def carried_over(manifest: Json, old: Json) -> Json:
    """An edited object, with whatever was stamped on the old one and left out put back."""
    result = copy.deepcopy(manifest)
    meta, before = result["metadata"], old["metadata"]
    spec, old_spec = result.setdefault("spec", {}), old.get("spec", {})
    # A fork's manifest need not have the permissions that it inherited. `[]` removes them.
    for field in ("owner", "permissions") if "source" in old_spec else ("owner",):
        if field in old_spec and spec.get(field) is None:
            spec[field] = old_spec[field]
    if found := before.get("labels", {}).get(names.FOUND_LABEL):
        meta["labels"] = {names.FOUND_LABEL: found} | meta.get("labels", {})
    if kept := _stamps(old):
        meta["annotations"] = kept | meta.get("annotations", {})
    if "deletionTimestamp" not in before:
        _add_finalizer(meta)
    return result


def tampering(manifest: Json, old: Json) -> Iterator[Problem]:
    before, after = _stamps(old), _stamps(manifest)
    for key in stamps.ALL:
        if before.get(key) != after.get(key):
            yield Problem(
                f"metadata.annotations[{key}]", "only Sandgate sets it; leave it out of the manifest"
            )
    owner = old.get("spec", {}).get("owner")
    if manifest.get("spec", {}).get("owner") != owner:
        yield Problem("spec.owner", f"cannot change from {owner!r}; leave it out of the manifest")
    labels = manifest["metadata"].get("labels", {}).items() - old["metadata"].get("labels", {}).items()
    yield from problems.in_labels(sorted(key for key, _ in labels))


def _stamps(manifest: Json) -> dict[str, str]:
    return {
        key: value for key, value in manifest["metadata"].get("annotations", {}).items() if key in stamps.ALL
    }


def _add_finalizer(meta: Json) -> None:
    if names.FINALIZER not in meta.setdefault("finalizers", []):
        meta["finalizers"].append(names.FINALIZER)
