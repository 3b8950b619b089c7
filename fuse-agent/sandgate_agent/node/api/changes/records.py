"""The audit records of diffs, undos and merges. Every function raises OSError."""

import pathlib
from collections.abc import Mapping

from sandgate import audit, changes
from sandgate_agent.audit import spool
from sandgate_agent.audit.record import recorder
from sandgate_agent.audit.record.spec import AuditSpec

_LISTED_PATHS, _LISTED_BYTES = 100, 8192


def on_drive(
    spools: pathlib.Path, log: audit.DriveLog, operation: str, user: str, details: Mapping[str, object]
) -> None:
    spec = AuditSpec(file=str(spool.file_of(spools, log.source)), namespace=log.namespace, sandbox="")
    recorder.append(
        spec, operation=operation, allowed=True, user=user, details={"drive": log.name, **details}
    )


def of_outcome(request: str, outcome: changes.Outcome | Exception) -> dict[str, object]:
    """The fields of a `result`."""
    if isinstance(outcome, Exception):
        return {"requestId": request, "error": str(outcome)[:1024]}
    paths, size = [], 0
    for each in outcome.changes[:_LISTED_PATHS]:
        if (size := size + len(each.latest.raw)) <= _LISTED_BYTES:
            paths.append(each.latest.path)
    fields = {
        "changes": outcome.count,
        "paths": paths,
        "conflicts": len(outcome.conflicts),
        "snapshot": outcome.snapshot,
    }
    return {
        "requestId": request,
        **{key: value for key, value in fields.items() if value or key == "changes"},
    }
