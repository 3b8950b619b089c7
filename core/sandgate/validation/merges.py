"""What a DriveMerge may not say."""

from collections.abc import Iterator

from sandgate import names
from sandgate.files import Failure
from sandgate.models.merge import DriveMerge
from sandgate.validation import problems
from sandgate.validation.problems import Problem


def check(merge: DriveMerge) -> Iterator[Problem]:
    spec = merge.spec
    if spec.source == spec.into:
        yield Problem("spec.into", "a Drive cannot be merged into itself; name another")
    if spec.only == []:
        yield Problem("spec.only", "is empty; give a glob, or remove the field to merge everything")
    if spec.expect == "":
        yield Problem(
            "spec.expect", "is empty; give the ID that `sandgate drive diff` printed, or remove the field"
        )
    try:
        spec.request(merge.metadata.uid).layers("")
    except Failure as error:
        field, _, why = str(error).partition(": ")
        yield Problem(f"spec.{field}", why)
    for key, value in (spec.labels or {}).items():
        own = f"only Sandgate sets {names.PREFIX} labels; remove it" if key.startswith(names.PREFIX) else None
        if fault := own or problems.label_fault(key, value):
            yield Problem("spec.labels", fault)
