"""What the API server does with a manifest before admission sees it: its kind, its metadata, its blanks."""

import difflib
from collections.abc import Iterable, Iterator
from typing import Any

from sandgate import crds, names
from sandgate.models.base import Json, Resource, check_object_name
from sandgate.validation import problems
from sandgate.validation.problems import Problem

KINDS: dict[str, type[Resource]] = {kind.__name__: kind for kind in crds.KINDS}

_METADATA = (
    *("name", "namespace", "labels", "annotations", "generateName", "finalizers", "ownerReferences"),
    *("uid", "resourceVersion", "generation", "creationTimestamp", "managedFields", "selfLink"),
    *("deletionTimestamp", "deletionGracePeriodSeconds"),
)
_TEXTS = {"type": "object", "additionalProperties": {"type": "string"}}
METADATA_SCHEMA: Json = {"properties": dict.fromkeys(_METADATA, _TEXTS)}


def is_ours(manifest: Json) -> bool:
    """Whether it is meant to be. Other projects have a kind named Sandbox too."""
    group = str(manifest.get("apiVersion") or "").partition("/")[0].strip().lower()
    if group.startswith("sandgate") or _nearest(group, [names.GROUP], cutoff=0.85):
        return True
    return "." not in group and _nearest(manifest.get("kind"), KINDS, cutoff=0.85) is not None


def in_type(manifest: Json) -> Iterator[Problem]:
    version, kind = manifest.get("apiVersion"), manifest.get("kind")
    if version != names.API_VERSION:
        yield _wrong(manifest, "apiVersion", f"write {names.API_VERSION}")
    if not isinstance(kind, str) or kind not in KINDS:
        nearest = _nearest(kind, KINDS)
        yield _wrong(manifest, "kind", f"did you mean {nearest!r}?" if nearest else f"use {', '.join(KINDS)}")


def in_metadata(meta: Json, *, kind: str) -> Iterator[Problem]:
    """Values of the wrong type are left to the model."""
    for key in (key for key in meta if key not in _METADATA):
        nearest = _nearest(key, _METADATA)
        remedy = f"did you mean {nearest!r}?" if nearest else "remove it, or check its indentation"
        yield Problem(f"metadata.{key}", f"unknown field; {remedy}")
    if not meta.get("name") and not (meta.get("generateName") and kind != "Sandbox"):
        yield Problem("metadata.name", "is required; add it")
    for field in ("name", "namespace"):
        try:
            if isinstance(name := meta.get(field), str) and name:
                check_object_name(name)
        except ValueError as error:
            yield Problem(f"metadata.{field}", str(error))
    if isinstance(labels := meta.get("labels"), dict):
        yield from problems.in_labels(labels)
        for key, value in labels.items():
            is_own = key.startswith(names.PREFIX)
            if not is_own and isinstance(value, str) and (fault := problems.label_fault(key, value)):
                yield Problem(f"metadata.labels[{key}]", fault)


def without_blanks(value: Any, schema: Json) -> Any:
    """A known key with nothing after it is dropped, unless the schema keeps it for admission to refuse."""
    if isinstance(value, list):
        return [without_blanks(each, schema.get("items", {})) for each in value]
    if not isinstance(value, dict):
        return value
    kept = {}
    for key, each in value.items():
        known = schema.get("properties", {}).get(key, schema.get("additionalProperties"))
        if each is not None or known is None or known.get("nullable"):
            kept[key] = without_blanks(each, known or {})
    return kept


def _wrong(manifest: Json, field: str, remedy: str) -> Problem:
    if manifest.get(field) is not None:
        return Problem(field, f"{str(manifest[field])[:80]!r} is not Sandgate's; {remedy}")
    if misspelt := _nearest(field, manifest.keys() - {field}, cutoff=0.7):
        return Problem(misspelt, f"unknown field; did you mean {field!r}?")
    return Problem(field, f"is required; {remedy}")


def _nearest(word: object, known: Iterable[str], *, cutoff: float = 0.6) -> str | None:
    by_lower_case = {each.lower(): each for each in known}
    found = difflib.get_close_matches(str(word)[:100].lower(), by_lower_case, n=1, cutoff=cutoff)
    return by_lower_case[found[0]] if found else None
