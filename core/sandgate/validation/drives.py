"""What a Drive may not say, and which changes need its owner or an admin."""

import re
from collections.abc import Iterator

from sandgate import identity, names
from sandgate.models.base import Json
from sandgate.models.drive import MOST_PERMISSIONS, Drive
from sandgate.validation.problems import Problem

_WORD = r"[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?"
_LABEL_KEY = re.compile(rf"([a-z0-9]([-a-z0-9.]{{0,251}}[a-z0-9])?/)?{_WORD}")
_LABEL_VALUE = re.compile(rf"({_WORD})?")
_LABEL_FORM = "use at most 63 letters, digits and inner '-', '_' or '.'; there are no wildcards"


def check(drive: Drive, *, most_permissions: int) -> Iterator[Problem]:
    rules = drive.spec.permissions or []
    if len(rules) > most_permissions:
        yield Problem(
            "spec.permissions",
            f"has {len(rules)} rules and the limit is {most_permissions}; remove some, or raise the "
            f"chart's drives.maxPermissions (up to {MOST_PERMISSIONS})",
        )
    for index, rule in enumerate(rules):
        field = f"spec.permissions[{index}]"
        for key, value in rule.labels.items():
            if fault := _label_fault(key, value):
                yield Problem(f"{field}.labels", fault)
        wider = [at for at, other in enumerate(rules[:index]) if other.labels.items() <= rule.labels.items()]
        if wider:
            message = f"never decides, since spec.permissions[{wider[0]}] matches first; move it up"
            yield Problem(field, message, warning=True)


def _label_fault(key: str, value: str) -> str | None:
    if key in identity.SYSTEM_KEYS:
        return None
    if key.startswith(names.PREFIX):
        return f"no identity has {key[:80]!r}; use one of {', '.join(identity.SYSTEM_KEYS)}"
    if not _LABEL_KEY.fullmatch(key):
        return f"{key[:80]!r} is not a label key; {_LABEL_FORM}"
    if not _LABEL_VALUE.fullmatch(value):
        return f"{value[:80]!r} is not a label value; {_LABEL_FORM}"
    return None


def guarded_change(old: Json, new: Json | None) -> str | None:
    """The field of a change (None: a deletion) that only the owner or an admin may make.

    This reads raw objects, so that a Drive which no longer parses is still guarded.
    """
    before = old.get("spec", {})
    if not before.get("permissions"):
        return None
    if new is None:
        return "metadata.name"
    for field in ("permissions", "accessMode"):
        if before.get(field) != new.get("spec", {}).get(field):
            return f"spec.{field}"
    # An owner reference would have the garbage collector delete the Drive on someone's behalf.
    references = old["metadata"].get("ownerReferences", [])
    if any(each not in references for each in new["metadata"].get("ownerReferences", [])):
        return "metadata.ownerReferences"
    return None
