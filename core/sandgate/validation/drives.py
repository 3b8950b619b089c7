"""What a Drive may not say."""

from collections.abc import Iterator

from sandgate import names
from sandgate.models.base import Json
from sandgate.models.drive import MOST_PERMISSIONS, Drive
from sandgate.validation import problems
from sandgate.validation.problems import Problem

_NAMESPACE_LABEL = f"{names.PREFIX}namespace"


def check(drive: Drive, *, most_permissions: int) -> Iterator[Problem]:
    if source := drive.spec.source:
        if [source.snapshot, source.drive, source.deleted].count(None) != 2:
            yield Problem("spec.source", "give exactly one of `snapshot`, `drive` and `deleted`")
        if source.deletion is not None and source.deleted is None:
            yield Problem("spec.source.deletion", "goes only with `deleted`; remove it")
        if source.drive == drive.metadata.name:
            yield Problem("spec.source.drive", "a Drive cannot be its own fork; name another")
    if drive.spec.access_mode == "RWX":
        yield Problem("spec.accessMode", "an RWX Drive is never mounted; use RWO or ROX", warning=True)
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
            if fault := problems.label_fault(key, value):
                yield Problem(f"{field}.labels", fault)
        if (own := drive.metadata.namespace) and rule.labels.get(_NAMESPACE_LABEL, own) != own:
            message = f"never matches, since only Sandboxes of {own} can mount it; remove {_NAMESPACE_LABEL}"
            yield Problem(f"{field}.labels", message, warning=True)
        wider = [at for at, other in enumerate(rules[:index]) if other.labels.items() <= rule.labels.items()]
        if wider:
            message = f"never decides, since spec.permissions[{wider[0]}] matches first; move it up"
            yield Problem(field, message, warning=True)


def against_old(spec: Json, old: Json) -> Iterator[Problem]:
    if spec.get("source") != old.get("source"):
        yield Problem("spec.source", "cannot change; to start from something else, create another Drive")


def against_snapshot(drive: Drive, snapshot: Json) -> Iterator[Problem]:
    if (other := snapshot.get("spec", {}).get("drive")) != drive.metadata.name:
        message = f"that is a snapshot of Drive {other}; to copy it, create a Drive with spec.source"
        yield Problem("spec.restore.snapshot", message)
