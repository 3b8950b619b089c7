"""What the operator asks an agent for a Drive's diff or a merge, and which folder either may touch."""

from collections.abc import Iterable

import msgspec

from sandgate import audit, changes, files
from sandgate.permissions import Grant


class Side(msgspec.Struct, frozen=True, kw_only=True):
    """A Drive or a snapshot that the caller may read."""

    name: str
    uid: str
    # Whose audit log gets the records. For a draft or a snapshot, its Drive's.
    log: audit.DriveLog
    is_snapshot: bool = False
    # What the agent checks again. For a draft, that is the grant on its source.
    basis: files.Basis | None = None
    # A draft shows only this folder.
    folder: str = "/"

    @property
    def grant(self) -> Grant:
        return self.basis.grant if self.basis else Grant(writable=False)


class DiffOrder(msgspec.Struct, frozen=True, kw_only=True):
    namespace: str
    user: str
    old: Side
    new: Side
    # Compare `new` with the state that it has in common with `old`, instead of with `old` as it is.
    since_common: bool
    query: changes.DiffQuery


class MergeOrder(msgspec.Struct, frozen=True, kw_only=True):
    """It is sent under a ticket to write the target."""

    source: Side
    request: changes.MergeRequest
    # The target's.
    log: audit.DriveLog


def innermost(folders: Iterable[str]) -> str:
    """The folder that lies within all of these."""
    *outer, inner = sorted(folders, key=len)
    for each in outer:
        if not f"{inner}/".startswith(f"{each.rstrip('/')}/"):
            message = (
                f"the grants are for {each} and {inner}, which have nothing in common; give other labels"
            )
            raise files.Failure(403, "Forbidden", message)
    return inner


def region(grants: Iterable[Grant], folders: Iterable[str]) -> tuple[str, str]:
    """The folder that a diff or a merge covers, and its path as the caller sees it: empty for their root."""
    root = innermost(each.path for each in grants)
    covered = innermost([root, *folders])
    return covered, covered.removeprefix(root.rstrip("/")).rstrip("/")
