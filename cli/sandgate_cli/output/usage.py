"""What Sandboxes and owners use, as rows for people. The first row of each table is its heading."""

import datetime
from typing import TYPE_CHECKING

from sandgate_cli.output import text

if TYPE_CHECKING:
    from sandgate import Usage

Rows = list[tuple[str, ...]]


def sandboxes(found: "Usage", now: datetime.datetime) -> Rows:
    """The busiest first."""
    rows: Rows = [("SANDBOX", "OWNER", "CPU", "MEMORY", "CHECKPOINT", "DRIVES", "LAST ACTIVITY")]
    for each in sorted(found.sandboxes, key=lambda each: (-(each.cpu or 0), not each.running, each.name)):
        unknown = "-" if each.running else "paused"
        rows.append(
            (
                each.name,
                each.owner,
                unknown if each.cpu is None else f"{each.cpu:.2f}",
                "-" if each.memory is None else text.size(each.memory),
                text.size(each.checkpoint),
                text.size(each.drives),
                text.moment(each.last_activity, now) if each.last_activity else "-",
            )
        )
    return rows


def owners(found: "Usage") -> Rows:
    rows: Rows = [("OWNER", "SANDBOXES", "RUNNING", "CPU", "MEMORY", "CHECKPOINTS", "DRIVES")]
    for each in found.owners:
        sizes = map(text.size, (each.memory, each.checkpoints, each.drives))
        rows.append((each.owner, str(each.sandboxes), str(each.running), f"{each.cpu:.2f}", *sizes))
    return rows


def notes(found: "Usage") -> list[str]:
    limit = "no limit" if found.storage_limit is None else f"a limit of {text.size(found.storage_limit)}"
    silent = [
        f"The agent on {each} did not answer, so its Sandboxes are not measured." for each in found.unmeasured
    ]
    return [f"Drives and their quotas take {text.size(found.storage)}, with {limit}.", *silent]
