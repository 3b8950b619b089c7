"""DriveMerge: one merge of a draft or a fork into a Drive."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from sandgate import changes
from sandgate.models.base import Model, ObjectName, Resource, Status

LISTED_CONFLICTS = 200

_Globs = Annotated[list[str], Field(max_length=changes.MAX_GLOBS)]
# Nullable so that a blank value reaches admission and is refused. Pruned, it would merge more.
_NULLABLE = Field(json_schema_extra={"nullable": True})


def _not_blank(value: object) -> object:
    if value is None:
        raise ValueError("is empty, which would merge more; give a value, or remove the field")
    return value


class MergeSpec(Model):
    source: ObjectName = Field(alias="from")
    """The draft or fork whose changes to bring, since its common state with `into`."""
    into: ObjectName
    """The Drive that gets them, in one commit. It may have a writer, and is snapshotted first."""
    prefer: Literal["from", "into"] | None = None
    """Which side wins where both have changed a path. Absent: nothing is merged if there is such a path."""
    only: Annotated[_Globs | None, BeforeValidator(_not_blank), _NULLABLE] = None
    """Merge only what these globs match, or lies beneath a match."""
    exclude: Annotated[_Globs | None, BeforeValidator(_not_blank), _NULLABLE] = None
    """Leave out what these globs match, or lies beneath a match."""
    expect: Annotated[Annotated[str, Field(max_length=64)] | None, BeforeValidator(_not_blank), _NULLABLE] = (
        None
    )
    """The ID of the diff that was reviewed. Nothing is merged if the changes are others by now."""
    labels: dict[str, Annotated[str, _NULLABLE]] | None = None
    """The labels whose grants to use, as for the file API. The creator must be allowed to use them."""

    def request(self, uid: str) -> changes.MergeRequest:
        return changes.MergeRequest(
            id=uid,
            source=self.source,
            prefer=self.prefer,
            only=tuple(self.only or ()),
            exclude=tuple(self.exclude or ()),
            expect=self.expect,
        )


class MergeStatus(Status):
    merged_at: str | None = None
    """When it was done."""
    changes: int | None = None
    """How many changes it made."""
    snapshot: str | None = None
    """The DriveSnapshot of `into` from just before. There is none if nothing changed."""
    conflict_count: int | None = None
    """How many paths both sides have changed."""
    conflicts: list[str] | None = None
    """The first 200 of them. Every member can read a status, so this is absent if some may not see them."""


class DriveMerge(Resource):
    """Merges a draft or a fork into a Drive, once, with the rights of whoever created this object."""

    plural = "drivemerges"
    short_name = "sgdm"

    spec: MergeSpec
    """What to merge. This never changes."""
    status: MergeStatus = Field(default_factory=MergeStatus)
    """What the operator last saw."""
