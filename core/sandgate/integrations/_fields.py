"""A description of new Sandboxes, for frameworks that want their settings as a model that they can store."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from sandgate.rules.types import Access

MANAGED_BY = "app.kubernetes.io/managed-by"


class SandboxFields(BaseModel):
    """Each means what it does to `client.sandboxes.create`."""

    # A misspelt `acls` must not make a Sandbox without rules.
    model_config = ConfigDict(frozen=True, extra="forbid")

    template: str | None = None
    mounts: dict[str, str] | list[dict[str, Any]] | None = None
    acls: dict[str, Access | dict[str, Any]] | list[dict[str, Any]] | None = None
    hosts: list[str] | None = None
    labels: dict[str, str] | None = None
    access: Literal["Shared", "Collaborated", "Private"] | dict[str, Any] | None = None
    audit: Literal["Denials", "Writes", "All"] | None = None
    pause_when_idle: str | None = None
    pause_after: str | None = None
    delete_after: str | None = None


def arguments(fields: SandboxFields, *, manager: str) -> dict[str, Any]:
    stated = fields.model_dump(include=set(SandboxFields.model_fields), exclude_none=True)
    stated.pop("type", None)  # the OpenAI Agents SDK always adds it
    return stated | {"labels": {**(fields.labels or {}), MANAGED_BY: manager}}


def drive_paths(document: dict[str, Any]) -> list[str]:
    """Where a Sandbox has Drives."""
    return [each["mountPoint"] for each in document["spec"].get("mounts", ()) if each.get("drive")]
